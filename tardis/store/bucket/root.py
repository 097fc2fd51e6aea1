"""A whole store in a bucket."""

from __future__ import annotations

import functools
import itertools
import time
import zlib
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from tardis.bundle.job import Job
from tardis.store.bucket import garbage, head, layout, probe
from tardis.store.bucket.job import BucketJobStore
from tardis.store.bucket.objects import InBucket
from tardis.store.deadline import with_deadline
from tardis.store.interface import JobStore, Store

T = TypeVar("T")
R = TypeVar("R")
_AT_ONCE = 32


class BucketStore(InBucket, Store):
    @with_deadline
    def jobs(self) -> list[JobStore]:
        self.objects.check_settings()
        heads = list(self.objects.below(layout.HEADS))
        small = {each.key for each in heads if each.size in head.TOMBSTONE_SIZES}
        # A head that was cut to the size of a tombstone still has its data.
        namespaces = {f"{layout.DATA}/{key.split('/')[1]}" for key in small}
        with_data = {layout.job_of(it) for each in namespaces for it in self.objects.directories_in(each)}
        jobs = {each.key: layout.job_of(each.key) for each in heads}
        found = {job for key, job in jobs.items() if key not in small or job in with_data}
        return [BucketJobStore(self.base, self.timeout, job) for job in sorted(filter(None, found))]

    @with_deadline
    def groups(self) -> list[tuple[str, str]]:
        found = {layout.job_of(each.key) for each in self.objects.below(layout.GROUPS)}
        return [(each.namespace, each.name) for each in sorted(filter(None, found))]

    @with_deadline
    def each(self, work: Callable[[T], R], items: Iterable[T]) -> list[R]:
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            return list(pool.map(work, items))

    @with_deadline
    def purge(self, patience: float, job: Job | None = None) -> None:
        keys = (each.key for each in self.objects.below(layout.data_of(job) if job else layout.DATA))
        by_job = itertools.groupby((key for key in keys if key.count("/") == 4), layout.job_of)
        chores = (functools.partial(garbage.collect, self.objects, it, list(own)) for it, own in by_job if it)
        while some := list(itertools.islice(chores, 4 * _AT_ONCE)):
            self.each(lambda chore: chore(), some)

    @with_deadline
    def take_turn(self, chore: str, every: float) -> bool:
        directory, turn = f"{layout.TURNS}/{zlib.crc32(chore.encode()):08x}", int(time.time() // every)
        if is_ours := bool(self.objects.swap(key := f"{directory}/{turn}", b"", None)):
            self.objects.delete([each.key for each in self.objects.below(directory) if each.key < key][:-1])
        return is_ours

    @with_deadline
    def prove(self) -> None:
        self.objects.check_settings()
        probe.prove(self.objects)
