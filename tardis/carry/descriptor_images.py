"""Which open file each of a job's descriptors is, according to CRIU's images."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from tardis.criu import image_file, memory_maps
from tardis.linux import process

# Fields of CRIU's core.proto and fdinfo.proto.
_TABLE, _FILE, _NUMBER = 2, 1, 4


def tables(images: Path) -> dict[int, dict[int, int]]:
    """For each pid in the container, in the order of the dump: the id in files.img of each descriptor."""
    return {pid: _table(images, pid) for pid in memory_maps.parents(images)}


def holders(images: Path, pids: Iterable[int], files: Collection[int]) -> Iterator[tuple[int, int, int]]:
    """For each of these ids in files.img: the id, a restored process that has it open, and its descriptor."""
    wanted = set(files)
    for pid in pids if wanted else ():
        for number, file in _table(images, process.inner_pid(pid)).items():
            if file in wanted:
                wanted.remove(file)
                yield file, pid, number


def _table(images: Path, pid: int) -> dict[int, int]:
    """A zombie has no table, and CRIU writes no image for an empty one."""
    names = (f"fdinfo-{ids[_TABLE]}.img" for ids in _entries(images / f"ids-{pid}.img"))
    return {each[_NUMBER]: each[_FILE] for name in names for each in _entries(images / name)}


def _entries(path: Path) -> list[dict[int, int]]:
    entries = image_file.read(path) if path.exists() else []
    return [image_file.numbers(image_file.decode(each)) for each in entries]
