"""Directories that the job is listing. In a copy of one, the same position stands for other names."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from tardis.carry import details
from tardis.carry.base import Resource
from tardis.carry.descriptors import Descriptor
from tardis.carry.situation import Restoring, Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.linux import libc, process
from tardis.records import stored

_DETAILS = "listings"


@stored("finished")
class Finished(NamedTuple):
    """The directories that the job has read to their end: descriptors, by the pid in the container."""

    finished: dict[str, tuple[int, ...]]


class Listings(Resource):
    def inspect(self, saving: Saving) -> Iterator[Finding]:
        for held in _begun(saving):
            with _theirs(held.pid, held.number) as fd:
                if libc.has_more_entries(fd):
                    message = "the job is partway through listing {}, and would skip or repeat names"
                    remedy = "Have the job read the whole listing at once, as os.listdir does"
                    yield held.finding("listing", Verdict.REFUSED, message, remedy, may_pass=True)

    def save(self, saving: Saving) -> Mapping[str, object]:
        finished: dict[str, tuple[int, ...]] = {}
        for held in _begun(saving):
            pid = str(process.inner_pid(held.pid))
            finished[pid] = *finished.get(pid, ()), held.number
        if finished:
            details.write(saving.images, _DETAILS, Finished(finished))
        return {}

    def processes_made(self, restoring: Restoring, pid: int) -> None:
        if then := details.read(restoring.images, _DETAILS, Finished):
            for each in pid, *process.descendants(pid):
                for number in then.finished.get(str(process.inner_pid(each)), ()):
                    with _theirs(each, number) as fd:
                        libc.skip_entries(fd)


def _begun(saving: Saving) -> Iterator[Descriptor]:
    for held in saving.descriptors:
        if held.position and not held.is_deleted and saving.is_made_anew(held) and os.path.isdir(held.link):
            yield held


@contextlib.contextmanager
def _theirs(pid: int, number: int) -> Iterator[int]:
    """A copy of the job's descriptor, which shares its position."""
    fd = libc.copy_descriptor(pid, number)
    try:
        yield fd
    finally:
        os.close(fd)
