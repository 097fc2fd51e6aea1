"""Putting a checkpoint's files together from its packs. Every frame is checked before it is used."""

from __future__ import annotations

import bisect
import contextlib
import itertools
import os
from array import array
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import xxhash

from tardis.checkpoint.keys import Key
from tardis.checkpoint.manifest import Manifest, damaged
from tardis.checkpoint.packs import index_blob
from tardis.checkpoint.packs.frames import PAGE, PAGES, Codec, pages_in
from tardis.checkpoint.packs.index import SLOT_BITS, ZERO, Frame, Index
from tardis.errors import RestoreError, reason_of
from tardis.linux import worker
from tardis.store.blobs import Blobs, NotABlobError

T = TypeVar("T")
# Frames of one pack that are read in one request, by number.
_Read = list[tuple[int, Frame]]
# A bucket takes as long to begin a read as to send a MiB or two.
_READ_SIZE, _BUCKET_READ_SIZE, _GAP = 2 << 20, 6 << 20, 1 << 20
_READERS, _BUCKET_READERS = 4, 12


class Progress:
    """Which frames a directory has got. This one forgets."""

    def has(self, section: str) -> Collection[int]:
        return ()

    def note(self, section: str, frames: Iterable[int]) -> None:
        pass


def unpack(
    manifest: Manifest,
    key: Key | None,
    blobs: Blobs,
    directory: Path | None,
    only: Collection[str] | None = None,
    progress: Progress | None = None,
) -> None:
    """Write the files, or `only` some, to `directory`. Without one, only check them. Raises RestoreError."""
    noted = progress or Progress()
    targets = [_Target(index, directory, only) for index in index_blob.read(manifest, key, blobs)]

    def take(target: _Target, read: _Read) -> None:
        with contextlib.closing(_Descriptors()) as descriptors:
            for number, data in decode(read, _fetch(read, blobs), key):
                target.write(number, data, descriptors)
        noted.note(target.index.name, (number for number, _ in read))

    tasks = (
        (target, read)
        for target in targets
        for read in _reads(target.index, target.rows.keys() - {*noted.has(target.index.name)}, blobs)
    )
    for _ in in_order(take, tasks, _READERS if blobs.directory else _BUCKET_READERS):
        worker.pulse()


def read_frames(
    index: Index, numbers: Collection[int], blobs: Blobs, key: Key | None
) -> Iterator[tuple[int, memoryview]]:
    """In the order of their packs."""
    reads = [(read,) for read in _reads(index, numbers, blobs)]
    for read, raw in in_order(lambda read: (read, _fetch(read, blobs)), reads, 2):
        yield from decode(read, raw, key)


def rows(
    index: Index, numbers: Collection[int] | None = None, spans: Iterable[range] | None = None
) -> dict[int, array[int]]:
    """For each frame, where its pages belong, as `triples`. No row crosses the end of one of `spans`."""
    found: dict[int, array[int]] = defaultdict(lambda: array("I"))
    locations = index.locations
    for span in [range(len(locations))] if spans is None else spans:
        position = span.start
        while position < span.stop:
            first = locations[position]
            number, slot, count = first >> SLOT_BITS, first & (PAGES - 1), 1
            most = min(span.stop - position, PAGES - slot)
            if first == ZERO:
                position += 1
                continue
            if (
                locations[position + most - 1] == first + most - 1
                and most > 8
                and locations[position : position + most] == array("I", range(first, first + most))
            ):
                count = most
            while count < most and locations[position + count] == first + count:
                count += 1
            if number not in index.frames or slot + count > index.frames[number].pages:
                raise damaged("its index has a page that is in no frame")
            if numbers is None or number in numbers:
                found[number].extend((position, slot, count))
            position += count
        worker.pulse()
    return found


def triples(row: array[int]) -> Iterator[tuple[int, int, int]]:
    """A position, the slot of its page in the frame, and how many pages follow both."""
    return zip(row[::3], row[1::3], row[2::3], strict=True)


@contextlib.contextmanager
def writing_to(directory: Path) -> Iterator[None]:
    """An OSError inside is this node's fault, not the store's."""
    try:
        yield
    except OSError as error:
        message = f"the checkpoint cannot be copied to {directory}: {error.strerror}"
        raise RestoreError(message, hint="Free some space there", reason=reason_of(error)) from None


class _Descriptors(dict[Path, int]):
    def __missing__(self, path: Path) -> int:
        if len(self) > 32:
            self.close()
        self[path] = os.open(path, os.O_WRONLY | os.O_NOFOLLOW)
        return self[path]

    def close(self) -> None:
        while self:
            os.close(self.popitem()[1])


class _Target:
    """The files of one section. What is never written to stays a hole, and so reads as zeros."""

    def __init__(self, index: Index, directory: Path | None, only: Collection[str] | None) -> None:
        self.index, self._directory = index, directory
        starts = list(itertools.accumulate(map(pages_in, index.files.values()), initial=0))
        self._starts = starts
        self._files = [((directory or Path()) / name, size) for name, size in index.files.items()]
        wanted = [at for at, name in enumerate(index.files) if only is None or name in only]
        self.rows = rows(index, None, (range(starts[at], starts[at + 1]) for at in wanted))
        index.hashes.clear()
        for path, size in (self._files[at] for at in wanted if directory):
            with (
                writing_to(path.parent),
                open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600), "wb") as file,
            ):
                file.truncate(size)

    def write(self, number: int, data: memoryview, descriptors: _Descriptors) -> None:
        if not self._directory:
            return
        with writing_to(self._directory):
            for position, slot, count in triples(self.rows[number]):
                at = bisect.bisect(self._starts, position) - 1
                (path, size), offset = self._files[at], (position - self._starts[at]) * PAGE
                rest = data[slot * PAGE : slot * PAGE + min(count * PAGE, size - offset)]
                while rest:
                    written = os.pwrite(descriptors[path], rest, offset)
                    rest, offset = rest[written:], offset + written


def _reads(index: Index, numbers: Collection[int], blobs: Blobs) -> Iterator[_Read]:
    limit, read = _READ_SIZE if blobs.directory else _BUCKET_READ_SIZE, _Read()
    for number in sorted(numbers, key=lambda each: (len(index.frames[each].pack), index.frames[each])):
        frame = index.frames[number]
        if read:
            first, last = read[0][1], read[-1][1]
            is_far = frame.offset - last.offset - last.size > _GAP or frame.offset - first.offset >= limit
            if frame.pack != first.pack or is_far:
                yield read
                read = []
        read.append((number, frame))
    if read:
        yield read


def _fetch(read: _Read, blobs: Blobs) -> memoryview:
    first, end = read[0][1], max(frame.offset + frame.size for _, frame in read)
    return read_range(blobs, first.pack, first.offset, end - first.offset)


def read_range(blobs: Blobs, pack: str, offset: int, size: int) -> memoryview:
    try:
        return memoryview(blobs.read(pack, offset, size))
    except FileNotFoundError:
        raise damaged(f"{pack} is missing") from None
    except NotABlobError:
        raise damaged(f"{pack} is not a regular file") from None


def decode(read: _Read, raw: memoryview, key: Key | None) -> Iterator[tuple[int, memoryview]]:
    """`raw` begins with the first of the frames."""
    first = read[0][1]
    codec = Codec(key, first.pack)
    for number, frame in read:
        stored = raw[frame.offset - first.offset :][: frame.size]
        try:
            if len(stored) < frame.size:
                raise ValueError("it is cut short")
            if xxhash.xxh3_64_intdigest(stored) != frame.checksum:
                raise ValueError("the checksum of a frame does not match")
            data = codec.decode(number, stored, frame.pages * PAGE)
        except ValueError as error:
            raise damaged(f"{frame.pack}: {error}") from None
        worker.pulse()
        yield number, memoryview(data)


def in_order(work: Callable[..., T], tasks: Iterable[tuple[object, ...]], threads: int) -> Iterator[T]:
    """Like a pool's `map`, but it starts no more than it has to, and so stops soon after an error."""
    with ThreadPoolExecutor(threads) as pool:
        under_way = deque[Future[T]]()
        try:
            for task in tasks:
                under_way.append(pool.submit(work, *task))
                if len(under_way) > 2 * threads:
                    yield under_way.popleft().result()
            while under_way:
                yield under_way.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
