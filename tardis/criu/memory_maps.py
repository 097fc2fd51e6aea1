"""CRIU's images of the tree of processes, and of the areas that each has mapped. Counted in pages."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from tardis.criu import image_file
from tardis.criu.pagemaps import PAGE_SIZE

TREE = "pstree.img"
_PID, _PARENT = 1, 2
_PROGRAM, _AREAS = 12, 14
_START, _END, _FLAGS, _STATUS, _ADVICE = 1, 2, 6, 7, 9
_GROWS_DOWN = 0x100
_ANONYMOUS, _AIO_RING, _SHADOW_STACK, _GUARD = 1 << 9, 1 << 13, 1 << 15, 1 << 16
# MADV_DONTFORK and MADV_WIPEONFORK.
_NOT_INHERITED = 1 << 10 | 1 << 18


class MemoryMap(NamedTuple):
    # An id of the program that the process runs.
    program: int
    # The private, anonymous areas that a child gets as they are, and that the kernel itself does not use.
    plain: list[range]
    # Every area.
    areas: list[range]


def name(pid: int) -> str:
    return f"mm-{pid}.img"


def parents(directory: Path) -> dict[int, int]:
    """Of each process, and parents first. The first one's is 0."""
    entries = (image_file.numbers(image_file.decode(each)) for each in image_file.read(directory / TREE))
    return {each[_PID]: each[_PARENT] for each in entries}


def read(path: Path) -> MemoryMap:
    message = image_file.decode(image_file.read(path)[0])
    inner = (value for field, value in message if field == _AREAS and isinstance(value, bytes))
    found = map(image_file.numbers, map(image_file.decode, inner))
    areas = [each for each in found if each[_STATUS] and not each[_STATUS] & _GUARD]
    plain = [_pages(each) for each in areas if _is_plain(each)]
    return MemoryMap(image_file.number(message, _PROGRAM), plain, list(map(_pages, areas)))


def set_program(path: Path, program: int) -> None:
    """This changes only what /proc/PID/exe leads to."""
    message = image_file.decode(image_file.read(path)[0])
    image_file.rewrite(path, [image_file.encode(image_file.updated(message, {_PROGRAM: program}))])


def align(path: Path, areas: Collection[range], cuts: Sequence[int]) -> None:
    """Have CRIU pair these areas with a relative's. Plain ones are divided at `cuts`, which are sorted."""
    message: image_file.Message = []
    for field, value in image_file.decode(image_file.read(path)[0]):
        area = image_file.decode(value) if field == _AREAS and isinstance(value, bytes) else []
        numbers = image_file.numbers(area)
        if not area or numbers[_STATUS] & _GUARD or (pages := _pages(numbers)) not in areas:
            message.append((field, value))
            continue
        inside = cuts[bisect.bisect(cuts, pages.start) : bisect.bisect_left(cuts, pages.stop)]
        bounds = [pages.start, *(inside if _is_plain(numbers) else ()), pages.stop]
        for start, end in itertools.pairwise(each * PAGE_SIZE for each in bounds):
            # CRIU overlooks the pair that follows an area which only the child has. It maps nothing for this.
            decoy = image_file.updated(
                area, {_START: start - 1, _END: start, _FLAGS: 0, _STATUS: 0, _ADVICE: None}
            )
            piece = image_file.updated(area, {_START: start, _END: end})
            message += [(field, image_file.encode(each)) for each in (decoy, piece)]
    image_file.rewrite(path, [image_file.encode(message)])


def _pages(area: dict[int, int]) -> range:
    return range(area[_START] // PAGE_SIZE, area[_END] // PAGE_SIZE)


def _is_plain(area: dict[int, int]) -> bool:
    kind = area[_STATUS] & (_ANONYMOUS | _AIO_RING | _SHADOW_STACK | _GUARD)
    return kind == _ANONYMOUS and not (area[_FLAGS] & _GROWS_DOWN or area.get(_ADVICE, 0) & _NOT_INHERITED)
