"""Finding, by their content, which pages the checkpoint before does not have."""

from __future__ import annotations

import functools
import itertools
import operator
import re
import struct
from array import array
from collections.abc import Callable, Iterable, Iterator

from xxhash import xxh3_64_intdigest, xxh3_128_digest

from tardis.checkpoint.packs.frames import PAGE, PAGES, SIZE
from tardis.checkpoint.packs.index import HASH_SIZE, LOST, MAX_PAGES, SLOT_BITS, ZERO, Index
from tardis.errors import CheckpointError
from tardis.store.blobs import Bytes

# Pages that are expected to be as before: where they are in the buffer, their old position, and how many.
Span = tuple[int, int, int]
# A page whose hash begins with a byte below this is an anchor, by which a row that has moved is found again.
_ANCHORS = 4
_ANCHOR = re.compile(b"[\0-%c]" % (_ANCHORS - 1))


def key_of(name: bytes) -> int:
    return xxh3_64_intdigest(name)


class Frames:
    """Gathers pages into new frames of `index`, and hands each to `put` once it is full."""

    def __init__(self, index: Index, put: Callable[[int, bytearray], None]) -> None:
        self._numbers, self._put = index.free_numbers(), put
        self._number, self._data = 0, bytearray()

    def add(self, pages: Bytes) -> array[int]:
        """Returns their locations."""
        locations, rest = array("I"), memoryview(pages)
        while rest:
            if not self._data:
                self._number = next(self._numbers)
            first, fits = self._number << SLOT_BITS | len(self._data) // PAGE, rest[: SIZE - len(self._data)]
            locations.extend(range(first, first + len(fits) // PAGE))
            self._data += fits
            rest = rest[len(fits) :]
            if len(self._data) == SIZE:
                self.flush()
        return locations

    def flush(self) -> None:
        if self._data:
            self._put(self._number, self._data)
            self._data = bytearray()


class Writer:
    """Appends pages to `index`. Fill `buffer`, then call `add`."""

    def __init__(self, index: Index, base: Index, put: Callable[[int, bytearray], None]) -> None:
        self.index, self.base = index, base
        self.buffer = memoryview(bytearray(SIZE))
        self._pages = [self.buffer[at : at + PAGE] for at in range(0, SIZE, PAGE)]
        self._zero = xxh3_128_digest(bytes(PAGE), index.seed)
        self._frames = Frames(index, put)
        self.flush = self._frames.flush
        # Where the old row goes on that was last found by an anchor.
        self._after_moved = 0

    @property
    def position(self) -> int:
        return len(self.index.locations)

    def add(self, count: int, expected: Iterable[Span], alike: Iterable[Span] = ()) -> None:
        """Take the first `count` pages of the buffer. `alike` has positions in the new index."""
        if self.position + count > MAX_PAGES:
            raise CheckpointError(f"it is larger than the limit of {MAX_PAGES * PAGE >> 40} TiB")
        hashes = list(map(xxh3_128_digest, self._pages[:count], itertools.repeat(self.index.seed)))
        joined = b"".join(hashes)
        old_hashes, locations = bytearray(len(joined)), array("I", [LOST]) * count
        for at, position, pages in expected:
            locations[at : at + pages] = self.base.locations[position : position + pages]
            old_hashes[at * HASH_SIZE : (at + pages) * HASH_SIZE] = self.base.hashes_at(position, pages)
        if old_hashes != joined:
            differs = map(operator.ne, hashes, _splitter(count)(old_hashes))
            self._locate(list(itertools.compress(range(count), differs)), hashes, locations, alike)
        self.index.hashes += joined
        self.index.locations += locations

    def repeat(self, position: int, pages: int) -> bool:
        """Take old pages unseen. False if the base has lost some of them."""
        if LOST in (locations := self.base.locations[position : position + pages]):
            return False
        self.index.locations += locations
        self.index.hashes += self.base.hashes_at(position, pages)
        return True

    def _locate(
        self, changed: list[int], hashes: list[bytes], locations: array[int], alike: Iterable[Span]
    ) -> None:
        if self._zero in hashes:
            for at in changed:
                locations[at] = ZERO
            changed = [at for at in changed if hashes[at] != self._zero]
        for span in alike:
            if not changed:
                return
            changed = self._find_alike(changed, hashes, locations, span)
        if self.base.hashes and len(changed) > len(hashes) // 2:
            changed = self._find_moved(changed, hashes, locations)
        for first, end in _rows(changed):
            locations[first:end] = self._frames.add(self.buffer[first * PAGE : end * PAGE])

    def _find_alike(
        self, changed: list[int], hashes: list[bytes], locations: array[int], span: Span
    ) -> list[int]:
        first, position, pages = span
        theirs = _splitter(pages)(self.index.hashes_at(position, pages))
        same = set(itertools.compress(itertools.count(first), map(operator.eq, hashes[first:], theirs)))
        for at in same:
            locations[at] = self.index.locations[position + at - first]
        return list(itertools.filterfalse(same.__contains__, changed))

    def _find_moved(self, changed: list[int], hashes: list[bytes], locations: array[int]) -> list[int]:
        """Memory is remapped, a file is renamed, and shared memory has a new name after each restore."""
        anchors = (at for at in changed if hashes[at][0] < _ANCHORS and hashes[at] in self._anchors)
        if (anchor := next(anchors, None)) is not None:
            shift = self._anchors[hashes[anchor]] - anchor
        elif not (shift := self._after_moved):
            return changed
        left = []
        for at in changed:
            if shift + at >= 0 and self.base.hashes_at(shift + at, 1) == hashes[at]:
                locations[at] = self.base.locations[shift + at]
            else:
                left.append(at)
        self._after_moved = shift + len(hashes) if len(left) < len(changed) else 0
        return left

    @functools.cached_property
    def _anchors(self) -> dict[bytes, int]:
        positions = (each.start() for each in _ANCHOR.finditer(self.base.hashes[::HASH_SIZE]))
        return {bytes(self.base.hashes_at(position, 1)): position for position in positions}


@functools.lru_cache(PAGES)
def _splitter(count: int) -> Callable[[bytearray], tuple[bytes, ...]]:
    return struct.Struct(f"{HASH_SIZE}s" * count).unpack


def _rows(ascending: list[int]) -> Iterator[tuple[int, int]]:
    """The start and the end of each row of consecutive numbers."""
    if ascending and ascending[-1] - ascending[0] == len(ascending) - 1:
        yield ascending[0], ascending[-1] + 1
        return
    first = 0
    for at, number in enumerate(ascending):
        if at + 1 == len(ascending) or ascending[at + 1] != number + 1:
            yield ascending[first], number + 1
            first = at + 1
