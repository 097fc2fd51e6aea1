"""Telling a file that is not there from a file system that cannot find it.

A client whose server is restarting, or a FUSE mount that has lost its backend, says ENOENT for everything.
"""

from __future__ import annotations

import contextlib
import errno
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from tardis import files

T = TypeVar("T")
_PAUSES = 0, 0.01, 0.05, 0.2


def checked(look: Callable[[Path], T], path: Path, levels: int | None = None) -> T:
    """What `look` gives. It raises FileNotFoundError only if a listing lacks `path`, or a directory above it.

    At most `levels` directories are asked, from the nearest upwards. Without such a listing it raises EIO.
    """
    for pause in _PAUSES:
        time.sleep(pause)
        try:
            return look(path)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ESTALE):
                raise
        # NFS remembers that a name was not there.
        files.revalidate(path.parent.parent, path.parent)
        if _is_unlisted(path, levels):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    raise OSError(errno.EIO, "The file system cannot find it, and does not show that it is gone", str(path))


def unless_absent(look: Callable[[Path], T], path: Path) -> T | None:
    with contextlib.suppress(FileNotFoundError):
        return checked(look, path)
    return None


def names_in(directory: Path) -> list[str]:
    def look(path: Path) -> list[str]:
        try:
            return os.listdir(path)
        except NotADirectoryError:
            return []

    return unless_absent(look, directory) or []


def _is_unlisted(path: Path, levels: int | None) -> bool:
    for child in (path, *path.parents)[:levels]:
        try:
            return child.name not in os.listdir(child.parent)
        except NotADirectoryError:
            return True
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ESTALE):
                raise
    return False
