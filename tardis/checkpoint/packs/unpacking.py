"""Putting a checkpoint's files together from its packs. Every frame is checked before it is used."""

from __future__ import annotations

import bisect
import contextlib
import functools
import math
import os
from array import array
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple, TypeVar

import xxhash

from tardis.checkpoint.keys import Key
from tardis.checkpoint.manifest import Manifest, damaged
from tardis.checkpoint.packs import index_blob
from tardis.checkpoint.packs.frames import PAGE, PAGES, Codec, pages_in
from tardis.checkpoint.packs.index import Frame, Index
from tardis.errors import RestoreError, reason_of
from tardis.linux import worker
from tardis.store.blobs import Blobs, NotABlobError

T = TypeVar("T")
# Frames of one pack that are read in one request, by number.
Read = list[tuple[int, Frame]]
# A bucket takes as long to begin a read as to send a MiB or two.
_READ_SIZE, _BUCKET_READ_SIZE, _GAP = 2 << 20, 6 << 20, 1 << 20
_READERS, _BUCKET_READERS = 4, 12


class Progress:
    """Which frames a directory has got. This one forgets."""

    def has(self, section: str) -> Collection[int]:
        return ()

    def note(self, section: str, frames: Iterable[int]) -> None:
        pass


class Piece(NamedTuple):
    """So many bytes from a position on, and where they are to go."""

    position: int
    size: int
    path: Path
    offset: int = 0


def unpack(
    manifest: Manifest,
    key: Key | None,
    blobs: Blobs,
    directory: Path,
    only: Collection[str] | None = None,
) -> None:
    """Write the files, or `only` some, to `directory`. Raises RestoreError."""
    targets = []
    for index in index_blob.read(manifest, key, blobs):
        index.hashes.clear()
        names = [name for name in index.files if only is None or name in only]
        targets.append(Target(index.name, index, whole_files(index, names, directory)))
    write(targets, key, blobs, Progress())


def whole_files(index: Index, names: Iterable[str], directory: Path) -> list[Piece]:
    starts = index.starts()
    return [Piece(starts[name], index.files[name], directory / name) for name in names]


def write(targets: Iterable[Target], key: Key | None, blobs: Blobs, progress: Progress) -> None:
    tasks = ((target, read) for target in targets for read in target.reads(blobs, progress))
    for _ in write_reads(tasks, key, blobs, progress):
        pass


def write_reads(
    tasks: Iterable[tuple[Target, Read]], key: Key | None, blobs: Blobs, progress: Progress
) -> Generator[None, None, None]:
    """Yields once for each, in their order, when it has been written."""

    def take(target: Target, read: Read) -> None:
        with contextlib.closing(_Descriptors()) as descriptors:
            for number, data in decode(read, fetch(read, blobs), key):
                target.write(number, data, descriptors)
        progress.note(target.name, (number for number, _ in read))
        worker.pulse()

    yield from in_order(take, tasks, readers(blobs))


def readers(blobs: Blobs) -> int:
    return _READERS if blobs.directory else _BUCKET_READERS


def read_frames(
    index: Index, numbers: Collection[int], blobs: Blobs, key: Key | None
) -> Iterator[tuple[int, memoryview]]:
    """In the order of their packs."""
    tasks = [(read,) for read in reads(index, numbers, blobs)]
    for read, raw in in_order(lambda read: (read, fetch(read, blobs)), tasks, 2):
        yield from decode(read, raw, key)


def rows(
    index: Index, numbers: Collection[int] | None = None, spans: Iterable[range] | None = None
) -> dict[int, array[int]]:
    """For each frame, where its pages belong, as `triples`. No row crosses the end of one of `spans`."""
    found: dict[int, array[int]] = defaultdict(functools.partial(array, "I"))
    for span in [range(len(index.locations))] if spans is None else spans:
        for position, count in index.runs(span):
            number, slot = divmod(index.locations[position], PAGES)
            if number not in index.frames or slot + count > index.frames[number].pages:
                raise damaged("its index has a page that is in no frame")
            if numbers is None or number in numbers:
                found[number].extend((position, slot, count))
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


class Target:
    """Pieces of one section. What is never written to stays a hole, and so reads as zeros."""

    def __init__(self, name: str, index: Index, pieces: Iterable[Piece]) -> None:
        """`name` is for `Progress`."""
        self.name, self.index = name, index
        self._pieces = sorted(pieces, key=lambda each: each[:2])
        spans = (range(each.position, each.position + pages_in(each.size)) for each in self._pieces)
        self.rows = rows(index, None, spans)
        for path, size in {it.path: it.offset + it.size for it in self._pieces}.items():
            with (
                writing_to(path.parent),
                open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600), "wb") as file,
            ):
                file.truncate(size)

    def reads(self, blobs: Blobs, progress: Progress) -> Iterator[Read]:
        return reads(self.index, self.rows.keys() - {*progress.has(self.name)}, blobs)

    def write(self, number: int, data: memoryview, descriptors: _Descriptors) -> None:
        for position, slot, count in triples(self.rows[number]):
            piece = self._pieces[bisect.bisect(self._pieces, position, key=lambda each: each.position) - 1]
            skipped = (position - piece.position) * PAGE
            rest, offset = (
                data[slot * PAGE :][: min(count * PAGE, piece.size - skipped)],
                piece.offset + skipped,
            )
            with writing_to(piece.path.parent):
                while rest:
                    written = os.pwrite(descriptors[piece.path], rest, offset)
                    rest, offset = rest[written:], offset + written


def reads(index: Index, numbers: Collection[int], blobs: Blobs, most: float = math.inf) -> Iterator[Read]:
    """None has more than `most` frames."""
    limit, read = _READ_SIZE if blobs.directory else _BUCKET_READ_SIZE, Read()
    for number in sorted(numbers, key=lambda each: (len(index.frames[each].pack), index.frames[each])):
        frame = index.frames[number]
        if read:
            first, last = read[0][1], read[-1][1]
            is_far = frame.offset - last.offset - last.size > _GAP or frame.offset - first.offset >= limit
            if frame.pack != first.pack or is_far or len(read) >= most:
                yield read
                read = []
        read.append((number, frame))
    if read:
        yield read


def fetch(read: Read, blobs: Blobs, *, uncached: bool = False) -> memoryview:
    first, end = read[0][1], max(frame.offset + frame.size for _, frame in read)
    return read_range(blobs, first.pack, first.offset, end - first.offset, uncached=uncached)


def read_range(blobs: Blobs, pack: str, offset: int, size: int, *, uncached: bool = False) -> memoryview:
    try:
        return memoryview(blobs.read(pack, offset, size, uncached=uncached))
    except FileNotFoundError:
        raise damaged(f"{pack} is missing") from None
    except NotABlobError:
        raise damaged(f"{pack} is not a regular file") from None


def decode(read: Read, raw: memoryview, key: Key | None) -> Iterator[tuple[int, memoryview]]:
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
