"""CRIU's pagemap images, which say what addresses the pages in a file of pages have."""

from __future__ import annotations

import os
import struct
from pathlib import Path
from typing import NamedTuple

from tardis.criu import image_file

PAGE_SIZE = os.sysconf("SC_PAGE_SIZE")
# The flags of a row whose pages are in the directory `parent`, could be lazy, and are in the file.
IN_PARENT, _LAZY, PRESENT = 1, 2, 4
_MAGIC = struct.pack("=II", 0x54564319, 0x56084025)
_ADDRESS, _OLD_COUNT, _FLAGS, _COUNT = 1, 2, 4, 5


class Pagemap(NamedTuple):
    # Of the file of pages.
    number: int
    # The address and the size of each row in that file, and the places here of those that could be lazy.
    rows: list[tuple[int, int]]
    lazy: set[int]

    @property
    def pages(self) -> str:
        return pages_name(self.number)


def name(pid: int) -> str:
    return f"pagemap-{pid}.img"


def is_one(name: str) -> bool:
    return name.startswith("pagemap-")


def pages_name(number: int) -> str:
    return f"pages-{number}.img"


def read(path: Path) -> Pagemap | None:
    """None if it is not understood."""
    try:
        head, *entries = (dict(image_file.decode(each)) for each in image_file.read(path))
        present = [each for each in entries if int(each.get(_FLAGS, PRESENT)) & PRESENT]
        rows = [
            (int(each[_ADDRESS]), int(each.get(_COUNT, each[_OLD_COUNT])) * PAGE_SIZE) for each in present
        ]
        lazy = {at for at, each in enumerate(present) if int(each.get(_FLAGS, 0)) & _LAZY}
        return Pagemap(int(head[1]), rows, lazy)
    except (ValueError, KeyError, struct.error):
        return None


def header(pages_number: int) -> bytes:
    return _MAGIC + image_file.sized(image_file.encode([(1, pages_number)]))


def entry(address: int, count: int, flags: int) -> bytes:
    """With the count in both fields, so that a CRIU from before 4.2 can restore it too."""
    fields = {_ADDRESS: address, _OLD_COUNT: count & 0xFFFFFFFF, _FLAGS: flags, _COUNT: count}
    return image_file.sized(image_file.encode([*fields.items()]))
