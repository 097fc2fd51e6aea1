"""The index of one section of a checkpoint: the hash of each page of its files, and where that page is.

A section is what one process saves: CRIU's images, or one tree. The pages of its files are counted in one
row, and a page's number there is its position. Its location is its frame's number and its slot there.
"""

from __future__ import annotations

import itertools
import json
import os
import re
import struct
import sys
from array import array
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from tardis import files, records
from tardis.checkpoint.packs import frames
from tardis.checkpoint.packs.frames import PAGE, PAGES, pages_in
from tardis.linux import worker
from tardis.records import stored
from tardis.store.blobs import Bytes

HASH_SIZE = 16
SLOT_BITS = 8
# The locations of a page of zeros, which is not stored, and of one whose pack has gone bad.
ZERO, LOST = 0xFFFFFFFF, 0xFFFFFFFE
NO_FRAME = ZERO >> SLOT_BITS
MAX_PAGES = 1 << 31
MAX_PACK = 1 << 26
_MAX_HEADER, _MAX_PLACES = 64 << 20, 1 << 26
_LENGTH, _FRAME, _PLACE = struct.Struct("<I"), struct.Struct("<IIIIIQ"), struct.Struct("<QQQII")
_BLOCK = 1 << 16
_NEXT_SLOT, _ANY = bytes([*range(1, PAGES), 0]), bytes([0, *[1] * 255])
_ZEROS = re.compile(b"(?:\xff{4})+")


class Frame(NamedTuple):
    pack: str
    offset: int
    size: int
    pages: int
    checksum: int


@stored("size checksum")
class Pack(NamedTuple):
    size: int
    checksum: str


class Place(NamedTuple):
    """A row of pages, and what it held: a hint of where the next checkpoint will find its like."""

    # A hash of a file's name, or of a process's.
    key: int
    # For memory, the address in pages. For a tree's file, its stamp, or 0.
    mark: int
    # The bytes of content, for a tree's file.
    size: int
    position: int
    pages: int


@stored("name seed files packs frames places spooled")
class _Header(NamedTuple):
    name: str
    seed: int
    files: dict[str, int]
    packs: dict[str, Pack]
    frames: int
    places: int
    spooled: tuple[tuple[int, ...], ...]


class Index:
    def __init__(self, name: str, seed: int | None = None) -> None:
        self.name = name
        # Of the hashes. It is random, so that a job's input cannot be made in advance to collide.
        self.seed = int.from_bytes(os.urandom(8)) if seed is None else seed
        # Their sizes, in the order of their pages.
        self.files: dict[str, int] = {}
        self.hashes = bytearray()
        self.locations = array("I")
        self.frames: dict[int, Frame] = {}
        self.packs: dict[str, Pack] = {}
        # The number and the pages of each frame that is still on the node, in the order of its spool.
        self.spooled: list[tuple[int, ...]] = []
        self._places = bytearray()

    def successor(self) -> Index:
        """An empty one, whose pages may have any location of this one's."""
        made = Index(self.name, self.seed)
        made.frames, made.packs, made.spooled = dict(self.frames), dict(self.packs), list(self.spooled)
        return made

    def add_place(self, *place: int) -> None:
        self._places += _PLACE.pack(*place)

    def places(self) -> Iterator[Place]:
        found = map(Place._make, _PLACE.iter_unpack(bytes(self._places)))
        return (each for each in found if each.position + each.pages <= len(self.locations))

    def starts(self) -> dict[str, int]:
        """The position of each file."""
        sums = itertools.accumulate(map(pages_in, self.files.values()), initial=0)
        return dict(zip(self.files, sums, strict=False))

    def hashes_at(self, position: int, pages: int) -> bytearray:
        return self.hashes[position * HASH_SIZE : (position + pages) * HASH_SIZE]

    def free_numbers(self) -> Iterator[int]:
        used = {*self.frames, *(number for number, _ in self.spooled)}
        return (number for number in range(NO_FRAME) if number not in used)

    def runs(self, span: range) -> Iterator[tuple[int, int]]:
        """The position and length of each row of pages that follow each other in a frame. Zeros have none."""
        for start in span[::_BLOCK]:
            for at, count in _runs(self.locations[start : min(start + _BLOCK, span.stop)]):
                yield start + at, count
            worker.pulse()

    def uses(self) -> Counter[int]:
        """How many pages are in each frame."""
        found = Counter[int]()
        for position, count in self.runs(range(len(self.locations))):
            found[self.locations[position] >> SLOT_BITS] += count
        del found[NO_FRAME]
        return found

    def forget(self, packs: Collection[str]) -> None:
        """No later page will match one that was in these."""
        if gone := {number for number, frame in self.frames.items() if frame.pack in packs}:
            for position, location in enumerate(self.locations):
                if location >> SLOT_BITS in gone:
                    self.locations[position] = LOST
                    self.hashes[position * HASH_SIZE : (position + 1) * HASH_SIZE] = bytes(HASH_SIZE)
            self.keep_frames(self.frames.keys() - gone)

    def keep_frames(self, numbers: Collection[int]) -> None:
        self.frames = {number: frame for number, frame in self.frames.items() if number in numbers}
        used = {frame.pack for frame in self.frames.values()}
        self.packs = {name: pack for name, pack in self.packs.items() if name in used}

    def encode(self) -> Iterator[Bytes]:
        header = _Header(
            *(self.name, self.seed, self.files, self.packs, len(self.frames)),
            *(len(self._places) // _PLACE.size, tuple(self.spooled)),
        )
        raw = json.dumps(records.dump(header)).encode()
        numbers = {name: number for number, name in enumerate(self.packs)}
        yield _LENGTH.pack(len(raw)) + raw + _LENGTH.pack(len(self.locations))
        yield b"".join(_FRAME.pack(n, numbers[each.pack], *each[1:]) for n, each in self.frames.items())
        yield self._places
        yield memoryview(little_endian(self.locations)).cast("B")
        yield self.hashes

    def save(self, path: Path) -> None:
        """For another process of the same checkpoint."""
        with (partial := path.with_suffix(".partial")).open("wb") as file:
            file.writelines(self.encode())
        partial.replace(path)

    def check_whole(self) -> None:
        """Raise ValueError unless the pages are those of the files. `unpacking` checks their locations."""
        if self.spooled or sum(map(pages_in, self.files.values())) != len(self.locations):
            raise ValueError("its pages are not those of its files")


def load(path: Path, name: str) -> Index:
    """What `save` left, or else an empty index."""
    try:
        with path.open("rb") as file:
            return decode(file.read)
    except FileNotFoundError:
        return Index(name)


def decode(read: Callable[[int], bytes]) -> Index:
    """Raises ValueError. A count makes this allocate nothing until that many bytes have come."""

    def chunks(size: int) -> Iterator[bytes]:
        for start in range(0, size, frames.SIZE):
            if len(chunk := read(wanted := min(size - start, frames.SIZE))) != wanted:
                raise ValueError("it is cut short")
            yield chunk

    def count(limit: int, what: str, value: int | None = None) -> int:
        value = _LENGTH.unpack(b"".join(chunks(_LENGTH.size)))[0] if value is None else value
        if not 0 <= value <= limit:
            raise ValueError(f"it is past the limit of {limit} {what}")
        return value

    header = records.load(_Header, files.parse_json(b"".join(chunks(count(_MAX_HEADER, "bytes of header")))))
    index = Index(header.name, count((1 << 64) - 1, "for a seed", header.seed))
    pages = count(MAX_PAGES, "pages")
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,100}", index.name):
        raise ValueError(f"it has the section {index.name[:100]!r}")
    index.files, index.packs, index.spooled = header.files, header.packs, list(header.spooled)
    for size in index.files.values():
        count(MAX_PAGES * PAGE, "bytes in a file", size)
    for name, pack in index.packs.items():
        if not frames.BLOB_NAME.fullmatch(name) or not 0 < pack.size <= MAX_PACK:
            raise ValueError(f"it has the pack {name[:100]!r}, of {pack.size} bytes")
    names, table = list(index.packs), b"".join(chunks(count(NO_FRAME, "frames", header.frames) * _FRAME.size))
    for number, pack_number, *rest in _FRAME.iter_unpack(table):
        if pack_number >= len(names) or number >= NO_FRAME or number in index.frames:
            raise ValueError(f"it has a frame {number} that cannot be")
        index.frames[number] = frame = Frame(names[pack_number], *rest)
        fits = 0 < frame.size <= min(frames.MAX_STORED, index.packs[frame.pack].size - frame.offset)
        if not fits or not 0 < frame.pages <= PAGES:
            raise ValueError(f"its frame {number} does not fit its pack")
    for chunk in chunks(count(_MAX_PLACES, "places", header.places) * _PLACE.size):
        index._places += chunk
    for chunk in chunks(pages * index.locations.itemsize):
        index.locations.frombytes(chunk)
    index.locations = little_endian(index.locations)
    for chunk in chunks(pages * HASH_SIZE):
        index.hashes += chunk
    return index


def _runs(locations: array[int]) -> Iterator[tuple[int, int]]:
    raw, width = little_endian(locations).tobytes(), locations.itemsize
    # A loop over the pages would take seconds. `breaks` is 0 wherever the next page has the next slot.
    expected = bytearray(raw)
    expected[::width] = raw[::width].translate(_NEXT_SLOT)
    differences = int.from_bytes(expected, "little") ^ int.from_bytes(raw[width:], "little")
    breaks, at = differences.to_bytes(len(raw), "little").translate(_ANY), 0
    while at < len(locations):
        if locations[at] == ZERO and (zeros := _ZEROS.match(raw, at * width)):
            at = zeros.end() // width
            continue
        most = min(PAGES - locations[at] % PAGES, len(locations) - at)
        last = breaks.find(1, at * width, (at + most) * width)
        yield at, (count := most if last < 0 else last // width - at + 1)
        at += count


def little_endian(numbers: array[int]) -> array[int]:
    if sys.byteorder == "big":
        (numbers := numbers[:]).byteswap()
    return numbers
