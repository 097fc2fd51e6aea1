"""Changing CRIU's images for one restore, and finding in the restored job what they describe."""

from __future__ import annotations

import contextlib
import os
import struct
from collections.abc import Collection, Iterator
from pathlib import Path

from tardis.carry.situation import Restoring
from tardis.criu import image_file, steering
from tardis.errors import Reason, RestoreError
from tardis.linux import process

# Fields of CRIU's core.proto and fdinfo.proto.
_TABLE, _FILE, _NUMBER = 2, 1, 4


def directory(restoring: Restoring) -> Path:
    """Links to the images, from which CRIU will restore. Replace a link: never write through it."""
    edited = restoring.scratch / "edited"
    if (option := f"images-dir {steering.quote(edited)}") not in restoring.options:
        import shutil

        shutil.rmtree(edited, ignore_errors=True)
        edited.mkdir()
        # For the root of a user namespace. The directory above it stays private.
        edited.chmod(0o711)
        way = Path(os.path.relpath(restoring.images.resolve(), edited.resolve()))
        for name in os.listdir(restoring.images):
            try:
                (edited / name).hardlink_to(restoring.images / name)
            except OSError:
                # Relative, because CRIU opens most of them from within the container's root.
                (edited / name).symlink_to(way / name)
        restoring.options.append(option)
    return edited


@contextlib.contextmanager
def parsing() -> Iterator[None]:
    """No checksum has vouched for the images of a checkpoint that plain runc took."""
    try:
        yield
    except (ValueError, KeyError, struct.error, FileNotFoundError) as error:
        message = f"the checkpoint is damaged: CRIU's images cannot be read: {error}"
        raise RestoreError(message, reason=Reason.DAMAGED) from None


def holders(images: Path, init: int, files: Collection[int]) -> Iterator[tuple[int, int, int]]:
    """For each of these ids in files.img: the id, a restored process that has it open, and its descriptor."""
    wanted = set(files)
    for pid in [init, *process.descendants(init)] if wanted else ():
        # A zombie has no table of descriptors, and CRIU writes no image for an empty one.
        for ids in _entries(images / f"ids-{process.inner_pid(pid)}.img"):
            for entry in _entries(images / f"fdinfo-{ids[_TABLE]}.img"):
                if entry[_FILE] in wanted:
                    wanted.remove(entry[_FILE])
                    yield entry[_FILE], pid, entry[_NUMBER]


def _entries(path: Path) -> list[dict[int, int]]:
    return [numbers(image_file.decode(each)) for each in image_file.read(path)] if path.exists() else []


def numbers(message: image_file.Message) -> dict[int, int]:
    return {field: value for field, value in message if isinstance(value, int)}
