"""Getting a checkpoint of format 2 onto this node, in a process that goes on if the create is killed.

The kubelet ends a create after two minutes. The job's next create here finds what has been fetched.
"""

from __future__ import annotations

import contextlib
import errno
import fcntl
import math
import os
import signal
import struct
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import xxhash

from tardis import files, log
from tardis.bundle.job import Job
from tardis.carry.files.trees import LAYER
from tardis.checkpoint.keys import Key
from tardis.checkpoint.manifest import Manifest
from tardis.checkpoint.packs import index_blob, placement, unpacking
from tardis.checkpoint.packs.index import Index
from tardis.checkpoint.packs.placement import LazyMemory, PagePlan
from tardis.checkpoint.packs.sections import IMAGES
from tardis.checkpoint.packs.unpacking import Target
from tardis.errors import StorageError
from tardis.lifecycle.restore import page_files
from tardis.lifecycle.restore.late_layer import Layer
from tardis.linux import process, worker
from tardis.linux.worker import Worker
from tardis.node import scratch
from tardis.node.context import Node
from tardis.store.blobs import Blobs
from tardis.store.deadline import stalled
from tardis.store.interface import JobStore, Named

_VERSION = 2
_FREES_AS_IT_READS = "auto-dedup"
# The journal names the pages in memory by this file's content, so that it never outlives them.
_TOKEN = "token"


class Abilities(NamedTuple):
    # Whether CRIU can follow links out of its directory of images.
    follows_links: bool = False
    # Pages may be lazy if all of the job's memory fits in so many bytes.
    lazy_within: float = 0


class Unpacked(NamedTuple):
    images: Path
    # The bytes that the processes will have.
    memory: int
    # Lines for CRIU's configuration.
    options: tuple[str, ...] = ()
    lazy: LazyMemory | None = None
    # It is for `finishing` to fetch the rest of this.
    late: Layer | None = None


def fetch(
    store: JobStore, entry: Named, found: Manifest, key: Key | None, able: Abilities, node: Node
) -> Unpacked:
    """All of its files but the lazy pages, checked. `scratch.drop_fetched` removes them."""
    # Nothing here is synced, so it is good for one boot. The index's name tells apart any two checkpoints.
    identity = _VERSION, process.boot_id(), found.id, found.contents and found.contents.index_name, *able
    home = scratch.fetched(store.job, store.base, node) / xxhash.xxh3_64_hexdigest(repr(identity).encode())
    patience = node.store_timeout

    def work() -> Unpacked:
        os.setsid()
        os.chdir("/")
        with unpacking.writing_to(home):
            files.make_private_directory(home / "images")
            journal = _Journal(home / "journal", patience)
        journal.take_over(store.job)
        return store.read(entry, lambda blobs: _unpack(found, key, blobs, home, able, journal))

    scratch.drop_fetched(store.job, store.base, node, but=home)
    late = stalled(f"the store {store.base}", patience)
    try:
        unpacked = Worker(work, detached=True).result(math.inf, late, (patience, late))
    except worker.KilledError as error:
        raise _killed(error) from None
    if _FREES_AS_IT_READS in unpacked.options:
        (unpacked.images / "pages" / _TOKEN).unlink()
    return unpacked


@contextlib.contextmanager
def finishing(
    late: Layer, store: JobStore, entry: Named, key: Key | None, node: Node
) -> Iterator[Callable[[], bool]]:
    """Yields a function that says whether the layer is whole, and raises if its fetch has failed."""
    patience = node.store_timeout, stalled(f"the store {store.base}", node.store_timeout)

    def work() -> None:
        (journal := _Journal(late.archive.parent.parent / "journal", node.store_timeout)).take_over(None)
        store.read(entry, lambda blobs: late.fetch_rest(key, blobs, journal))

    def is_whole() -> bool:
        try:
            return fetching.has_ended(patience) and not fetching.result(math.inf, patience[1], patience)
        except worker.KilledError as error:
            raise _killed(error) from None

    with Worker(work) as fetching:
        yield is_whole


def _killed(error: worker.KilledError) -> StorageError:
    return StorageError(f"the checkpoint was not fetched: {error}", reason=error.reason)


def _unpack(
    found: Manifest, key: Key | None, blobs: Blobs, home: Path, able: Abilities, journal: _Journal
) -> Unpacked:
    unpacked, targets = Unpacked(home / "images", found.memory), []
    began, layer = time.monotonic(), None
    for index in index_blob.read(found, key, blobs):
        is_large = index.name == IMAGES and able.follows_links and found.memory >= placement.WORTHWHILE
        if is_large and (placed := _placement(index, key, blobs, home / "maps", able, journal)):
            with unpacking.writing_to(home):
                target, unpacked = _arrange(placed, index, home)
        else:
            target = Target(index.name, index, unpacking.whole_files(index, index.files, home / "images"))
        index.hashes.clear()
        if index.name == LAYER and len(index.files) == 1:
            layer = Layer(target, home / "images" / min(index.files))
        else:
            targets.append(target)
    size = sum(frame.size for each in targets for read in each.reads(blobs, journal) for _, frame in read)
    unpacking.write(targets, key, blobs, journal)
    if layer and not layer.fetch_most(key, blobs, journal, size / (time.monotonic() - began)):
        return unpacked._replace(late=layer)
    return unpacked


def _placement(
    index: Index, key: Key | None, blobs: Blobs, maps: Path, able: Abilities, journal: _Journal
) -> PagePlan | None:
    """None if the maps are not understood. CRIU then gets them as they are."""
    with unpacking.writing_to(maps):
        maps.mkdir(exist_ok=True)
    wanted = unpacking.whole_files(index, filter(placement.is_map, index.files), maps)
    unpacking.write([Target("maps", index, wanted)], key, blobs, journal)
    with contextlib.suppress(ValueError, LookupError, struct.error, FileNotFoundError):
        return PagePlan(index, maps, lazy_within=able.lazy_within)
    return None


def _arrange(placed: PagePlan, index: Index, home: Path) -> tuple[Target, Unpacked]:
    images, rest = home / "images", {n for n in index.files.keys() - placed.files if not placement.is_map(n)}
    # Shared memory, which cannot be lazy.
    shared = {name for name in rest if name.startswith("pages-")}
    extra = sum(index.files[name] for name in shared)
    size = placed.in_files + extra
    medium = page_files.choose(home, size, placed.resident + extra, is_read_once=not placed.shares)
    pages = page_files.directory(images, medium, size)
    for name in placed.files | shared if pages != images else ():
        (images / name).unlink(missing_ok=True)
        (images / name).symlink_to(Path(pages.name, name))
    pieces, lazy = placed.write(images, pages)
    pieces += unpacking.whole_files(index, shared, pages) + unpacking.whole_files(
        index, rest - shared, images
    )
    options = [_FREES_AS_IT_READS] * (medium == page_files.Medium.PASSING)
    if not (pages / _TOKEN).exists():
        files.write_atomic(pages / _TOKEN, os.urandom(8).hex().encode(), durable=False)
    target = Target((pages / _TOKEN).read_text(), index, pieces)
    return target, Unpacked(
        images, placed.resident + extra, tuple(options), LazyMemory(index, lazy) if lazy else None
    )


class _Journal(unpacking.Progress):
    """A line for each few frames that have been checked and written. Whoever fetches has it locked."""

    def __init__(self, path: Path, patience: float) -> None:
        self._path, self._patience = path, patience
        self._fd = os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600)
        self._touched = -math.inf
        self._done: dict[str, set[int]] = {}

    def take_over(self, job: Job | None) -> None:
        """Wait for an earlier fetch for as long as that gets on. With `job`, log what that has left."""
        seen = 0
        while True:
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(self._fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            if seen != (seen := os.fstat(self._fd).st_mtime_ns):
                worker.pulse()
                self._set_alarm()
            time.sleep(0.05)
        whole = self._path.read_text().rpartition("\n")[0]
        os.ftruncate(self._fd, len(whole) + bool(whole))
        for section, *numbers in map(str.split, whole.splitlines()):
            self._done.setdefault(section, set()).update(map(int, numbers))
        if job and (count := sum(map(len, self._done.values()))):
            log.info(
                "restore.fetch_resumed", f"an earlier create of {job} has fetched {count} frames already"
            )
        worker.on_pulse(self._got_on)
        worker.pulse()

    def has(self, section: str) -> Collection[int]:
        return self._done.get(section, ())

    def note(self, section: str, frames: Iterable[int]) -> None:
        line = f"{section} {' '.join(map(str, frames))}\n".encode()
        with unpacking.writing_to(self._path.parent):
            if os.write(self._fd, line) < len(line):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        worker.pulse()

    def _got_on(self) -> None:
        """On a slow link a line can take minutes, so the next create goes by the journal's time."""
        if time.monotonic() - self._touched > self._patience / 10:
            self._touched = time.monotonic()
            os.utime(self._fd)
            self._set_alarm()

    def _set_alarm(self) -> None:
        """Once the create has gone, only this alarm ends a fetch whose store stalls."""
        signal.alarm(math.ceil(self._patience) * 2 + 60)
