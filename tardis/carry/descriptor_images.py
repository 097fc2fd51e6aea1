"""Which open file each of a job's descriptors is, according to CRIU's images."""

from __future__ import annotations

from pathlib import Path

from tardis.criu import image_file

# Fields of CRIU's pstree.proto, core.proto and fdinfo.proto.
_PID, _TABLE, _FILE, _NUMBER = 1, 2, 1, 4


def tables(images: Path) -> dict[int, dict[int, int]]:
    """For each pid in the container, in the order of the dump: the id in files.img of each descriptor."""
    found = {}
    for pid in (image_file.number(each, _PID) for each in _entries(images / "pstree.img")):
        # A zombie has no table, and CRIU writes no image for an empty one.
        for ids in _entries(images / f"ids-{pid}.img"):
            table = _entries(images / f"fdinfo-{image_file.number(ids, _TABLE)}.img")
            found[pid] = {image_file.number(each, _NUMBER): image_file.number(each, _FILE) for each in table}
    return found


def _entries(path: Path) -> list[image_file.Message]:
    return list(map(image_file.decode, image_file.read(path))) if path.exists() else []
