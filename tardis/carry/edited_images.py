"""Changing CRIU's images for one restore."""

from __future__ import annotations

import contextlib
import os
import struct
from collections.abc import Iterator
from pathlib import Path

from tardis.carry.situation import Restoring
from tardis.criu import steering
from tardis.errors import Reason, RestoreError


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
            with contextlib.suppress(OSError):
                if not (restoring.images / name).is_symlink():
                    (edited / name).hardlink_to(restoring.images / name)
                    continue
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
