"""What CRIU's images say of open files that have lost their names. It calls each of these a remap.

A file with no name left is a ghost, whose content is in an image. To one that has another name CRIU gives
a third, `link_remap.N`, which it removes again when the job runs on and when a restore has used it.
"""

from __future__ import annotations

import struct
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple

from tardis import files
from tardis.criu import image_file
from tardis.criu.image_file import Message, number

IMAGE = "remap-fpath.img"
# Fields of CRIU's fdinfo.proto, regfile.proto, remap-file-path.proto and ghost-file.proto.
_REGULAR_FILE, _ID, _FLAGS, _NAME, _MOUNT = 3, 1, 2, 6, 7
_OF, _TO, _KIND = 1, 2, 3
LINKED, GHOST = 0, 1
UID, GID, MODE, MODIFIED, HAS_CHUNKS, SIZE = 1, 2, 3, 8, 9, 10
_GHOST_MAGIC = struct.pack("=II", 0x54564319, 0x52583605)


class Remap(NamedTuple):
    kind: int
    # The open file: its id, the path that it had, its mount and its flags.
    id: int
    path: bytes
    mount: int
    flags: int
    # The id of the ghost, or of the file that CRIU has linked. The path is that of the link.
    target: int
    link: bytes


def read(images: Path) -> list[Remap]:
    if not (images / IMAGE).exists():
        return []
    entries = [dict(image_file.decode(each)) for each in image_file.read(images / IMAGE)]
    opened = {each[_ID]: each for each in map(dict, image_file.open_files(images, _REGULAR_FILE))}
    found = []
    for entry in (each for each in entries if each.get(_KIND) in (LINKED, GHOST) and each[_OF] in opened):
        file, kind, target = opened[entry[_OF]], number(entry, _KIND), number(entry, _TO)
        link = _name(opened[target]) if kind == LINKED else b""
        # A signed number has its sign in the lowest bit.
        mount, flags = number(file, _MOUNT) >> 1, number(file, _FLAGS)
        found.append(Remap(kind, number(file, _ID), _name(file), mount, flags, target, link))
    return found


def rename(images: Path, paths: Mapping[int, bytes]) -> None:
    """Give the open files of these ids other paths."""

    def change(file: Message) -> Message:
        path = paths.get(number(file, _ID))
        return image_file.updated(file, {_NAME: path}) if path else file

    image_file.edit_files(images, _REGULAR_FILE, change)


def replace(images: Path, dropped: Collection[int], ghosts: Mapping[int, int]) -> None:
    """Make the open files of some ids ordinary ones, and point others at ghosts."""
    entries = []
    for entry in map(image_file.decode, image_file.read(images / IMAGE)):
        if (of := number(entry, _OF)) in ghosts:
            entries.append(image_file.updated(entry, {_TO: ghosts[of], _KIND: GHOST}))
        elif of not in dropped:
            entries.append(entry)
    image_file.rewrite(images / IMAGE, [*map(image_file.encode, entries)])


def open_ghost(images: Path, ghost: int) -> tuple[BinaryIO, dict[int, int | bytes]]:
    """Its image, left at the file's content, and its attributes."""
    file = files.open_regular(images / _ghost_name(ghost), follow=True)
    file.seek(len(_GHOST_MAGIC))
    return file, next_entry(file)


def ghost_mode(images: Path, ghost: int) -> int:
    file, attributes = open_ghost(images, ghost)
    file.close()
    return number(attributes, MODE)


def create_ghost(images: Path, ghost: int, attributes: Message) -> BinaryIO:
    """Its image, to which the file's content is to be added."""
    file, entry = (images / _ghost_name(ghost)).open("xb"), image_file.encode(attributes)
    file.write(_GHOST_MAGIC + image_file.sized(entry))
    return file


def next_entry(file: BinaryIO) -> dict[int, int | bytes]:
    """Empty at the image's end."""
    size = file.read(4)
    return dict(image_file.decode(file.read(struct.unpack("=I", size)[0]))) if len(size) == 4 else {}


def _name(file: Mapping[int, int | bytes]) -> bytes:
    name = file[_NAME]
    return name if isinstance(name, bytes) else b""


def _ghost_name(ghost: int) -> str:
    return f"ghost-file-{ghost:x}.img"
