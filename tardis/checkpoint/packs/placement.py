"""How each page of a job's memory gets back into its process, and the images that tell CRIU so.

CRIU reads some pages from a file. A child's page that is the same as its parent's is read from the parent's
file, and CRIU then leaves the two sharing it. The rest can be lazy: they are put in while the job runs.
"""

from __future__ import annotations

import bisect
import operator
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from tardis import units
from tardis.checkpoint.packs import unpacking
from tardis.checkpoint.packs.frames import PAGE, PAGES
from tardis.checkpoint.packs.index import Index
from tardis.checkpoint.packs.unpacking import Piece
from tardis.criu import memory_maps, pagemaps
from tardis.criu.memory_maps import MemoryMap
from tardis.linux import worker

# Less memory than this is back as soon without any of this.
WORTHWHILE = 32 * units.MIB
_OWN, _LAZY, _PARENTS = b"o", b"l", b"p"
_SAME_FATE = re.compile(b"o+|l+|p+")
# A job uses its small areas at once, and would wait for each by itself. In pages: each, and all together.
_SMALL, _ALL_SMALL = 1024, 4096


class Extent(NamedTuple):
    """A row of pages: its address in pages, and its position in the index."""

    page: int
    position: int
    pages: int

    def within(self, pages: range) -> Extent:
        start, end = max(self.page, pages.start), min(self.page + self.pages, pages.stop)
        return Extent(start, self.position + start - self.page, end - start)


class LazyMemory(NamedTuple):
    """The pages that a restore has left out of CRIU's images."""

    # It has no hashes.
    pages: Index
    # Of each process, by its pid in the container.
    extents: dict[int, list[Extent]]

    @property
    def size(self) -> int:
        return sum(each.pages for extents in self.extents.values() for each in extents) * PAGE

    def rows(self) -> dict[int, array[int]]:
        spans = list[range]()
        for _, position, pages in (each for extents in self.extents.values() for each in extents):
            start = spans.pop().start if spans and spans[-1].stop == position else position
            spans.append(range(start, position + pages))
        return unpacking.rows(self.pages, None, spans)


def overlapping(extents: list[Extent], pages: range) -> range:
    """The places in a sorted list of those that have any of `pages`."""
    first = bisect.bisect(extents, pages.start, key=lambda each: each.page + each.pages)
    return range(first, bisect.bisect_left(extents, pages.stop, first, key=lambda each: each.page))


@dataclass
class _Process:
    pid: int
    parent: _Process | None
    map: MemoryMap
    # Of its file of pages, which is at the position `first`.
    number: int
    first: int
    rows: list[Extent] = field(default_factory=list)
    # A letter for each page of that file.
    fates: bytearray = field(default_factory=bytearray)
    # The areas in which it shares pages with its parent or a child.
    sharing: set[range] = field(default_factory=set)

    def within(self, pages: range) -> list[Extent]:
        return [self.rows[at].within(pages) for at in overlapping(self.rows, pages)]

    def of(self, row: Extent) -> slice:
        return slice(row.position - self.first, row.position - self.first + row.pages)

    def change(self, row: Extent, old: bytes, new: bytes) -> None:
        self.fates[self.of(row)] = self.fates[self.of(row)].replace(old, new)

    def rows_by_fate(self) -> Iterator[tuple[bytes, Extent]]:
        for row in self.rows:
            worker.pulse()
            for run in _SAME_FATE.finditer(self.fates[self.of(row)]):
                yield run[0][:1], row.within(range(row.page + run.start(), row.page + run.end()))


def is_map(name: str) -> bool:
    """Whether `PagePlan` needs that image, and writes it anew."""
    return name == memory_maps.TREE or bool(re.fullmatch(r"(mm|pagemap)-[0-9]+\.img", name))


class PagePlan:
    def __init__(self, index: Index, maps: Path, *, lazy_within: float) -> None:
        """No page is lazy unless all fit in `lazy_within` bytes. Raises ValueError, KeyError or OSError."""
        self._maps, self._processes, starts = maps, dict[int, _Process](), index.starts()
        for pid, parent in memory_maps.parents(maps).items():
            # A zombie has neither image.
            if memory_maps.name(pid) in index.files:
                self._processes[pid] = _read(pid, self._processes.get(parent), maps, index, starts)
        if {*map(pagemaps.name, self._processes)} != {each.name for each in maps.glob("pagemap-*")}:
            raise ValueError("the pagemaps are not those of the processes")
        for each in self._processes.values():
            if each.parent and each.parent.map.program == each.map.program:
                _find_shared(each, each.parent, index)
        self._keep_small_areas()
        if self._size(_LAZY) < WORTHWHILE or self.resident > lazy_within:
            for each in self._processes.values():
                each.fates = each.fates.replace(_LAZY, _OWN)

    @property
    def files(self) -> set[str]:
        """The files of pages that this has in hand."""
        return {pagemaps.pages_name(each.number) for each in self._processes.values()}

    @property
    def resident(self) -> int:
        """Bytes of memory that the processes will have, once all are in."""
        return self._size(_OWN) + self._size(_LAZY)

    @property
    def in_files(self) -> int:
        return self._size(_OWN)

    @property
    def shares(self) -> bool:
        return bool(self._size(_PARENTS))

    def write(self, images: Path, pages: Path) -> tuple[list[Piece], dict[int, list[Extent]]]:
        """Write CRIU's maps. Returns what belongs in the files in `pages`, and each process's lazy pages."""
        pieces, lazy = list[Piece](), dict[int, list[Extent]]()
        for source in self._maps.iterdir():
            (images / source.name).write_bytes(source.read_bytes())
        # CRIU lets two processes share only in areas that begin and end alike.
        sharing = [area for each in self._processes.values() for area in each.sharing]
        cuts = sorted({page for area in sharing for page in (area.start, area.stop)})
        for pid, each in self._processes.items():
            path, offset = pages / pagemaps.pages_name(each.number), 0
            entries = bytearray(pagemaps.header(each.number))
            for fate, row in each.rows_by_fate():
                if fate == _LAZY:
                    lazy.setdefault(pid, []).append(row)
                    continue
                flags = pagemaps.PRESENT if fate == _OWN else pagemaps.IN_PARENT
                entries += pagemaps.entry(row.page * PAGE, row.pages, flags)
                if fate == _OWN:
                    pieces.append(Piece(row.position, row.pages * PAGE, path, offset))
                    offset += row.pages * PAGE
            path.touch(0o600)
            (images / pagemaps.name(pid)).write_bytes(entries)
            if each.sharing:
                memory_maps.align(images / memory_maps.name(pid), each.sharing, cuts)
            _link_ancestors(each, images)
        return pieces, lazy

    def _size(self, fate: bytes) -> int:
        return sum(each.fates.count(fate) for each in self._processes.values()) * PAGE

    def _keep_small_areas(self) -> None:
        areas = [(each, each.within(area)) for each in self._processes.values() for area in each.map.plain]
        sizes, left = [sum(row.pages for row in rows) for _, rows in areas], _ALL_SMALL
        for size, (each, rows) in sorted(zip(sizes, areas, strict=True), key=operator.itemgetter(0)):
            if size <= min(_SMALL, left):
                left -= size
                for row in rows:
                    each.change(row, _LAZY, _OWN)


def _read(pid: int, parent: _Process | None, maps: Path, index: Index, starts: dict[str, int]) -> _Process:
    found = pagemaps.read(maps / pagemaps.name(pid))
    if not found or sum(size for _, size in found.rows) != index.files[found.pages]:
        raise ValueError(f"the pagemap of process {pid} does not fit its pages")
    memory_map = memory_maps.read(maps / memory_maps.name(pid))
    made = _Process(pid, parent, memory_map, found.number, starts[found.pages])
    for at, (address, size) in enumerate(found.rows):
        made.rows.append(Extent(address // PAGE, made.first + len(made.fates), size // PAGE))
        made.fates += (_LAZY if at in found.lazy else _OWN) * (size // PAGE)
    for area in {*memory_map.areas} - {*memory_map.plain}:
        for row in made.within(area):
            made.change(row, _LAZY, _OWN)
    worker.pulse()
    return made


def _find_shared(child: _Process, parent: _Process, index: Index) -> None:
    for area in child.map.areas:
        for row in child.within(area):
            for theirs in parent.within(range(row.page, row.page + row.pages)):
                for same in _same_pages(row, theirs, index):
                    child.fates[child.of(row.within(same))] = _PARENTS * len(same)
                    parent.change(theirs.within(same), _LAZY, _OWN)
                    child.sharing.add(area)
        worker.pulse()
    areas, shared = parent.map.areas, [row for fate, row in child.rows_by_fate() if fate == _PARENTS]
    parent.sharing |= {area for area in areas if overlapping(shared, area)}


def _same_pages(row: Extent, theirs: Extent, index: Index) -> Iterator[range]:
    """`theirs` lies within `row`."""
    for first in range(theirs.page, end := theirs.page + theirs.pages, 16 * PAGES):
        pages = range(first, min(first + 16 * PAGES, end))
        ours, other = (index.hashes_at(*each.within(pages)[1:]) for each in (row, theirs))
        if ours == other:
            yield pages
            continue
        halves = bytes(map(operator.eq, memoryview(ours).cast("Q"), memoryview(other).cast("Q")))
        for run in re.finditer(b"\1+", bytes(map(operator.and_, halves[::2], halves[1::2]))):
            yield pages[run.start() : run.end()]


def _link_ancestors(process: _Process, images: Path) -> None:
    """CRIU looks for a page that a pagemap lacks in `parent/`, in the pagemap of the same name."""
    heir, directory, up = process, images, Path()
    while heir.parent and _PARENTS in heir.fates:
        heir, directory, up = heir.parent, directory / "parent", up / ".."
        directory.mkdir(exist_ok=True)
        pages = pagemaps.pages_name(heir.number)
        for name, target in (pagemaps.name(process.pid), pagemaps.name(heir.pid)), (pages, pages):
            (directory / name).unlink(missing_ok=True)
            (directory / name).symlink_to(up / target)
