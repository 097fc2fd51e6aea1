"""Directories whose content is trusted: CRIU restores whatever it finds in a store, as root."""

from __future__ import annotations

import os
import stat
from pathlib import Path

from tardis import files
from tardis.errors import StorageError
from tardis.linux import mounts


def make_trusted(path: Path) -> None:
    """Make the directory `path`, or check that nobody else could have put anything in it."""
    files.revalidate(path.parent)
    if not os.path.lexists(path):
        files.make_private_directory(path)
    found = path.lstat()
    # A network file system may show root's files as another user's.
    owned = found.st_uid == os.geteuid() or mounts.holding(path.parent).is_network
    if not (stat.S_ISDIR(found.st_mode) and owned and not found.st_mode & stat.S_IWOTH):
        raise StorageError(
            f"{path} is not a directory that only root can write to",
            hint="Remove it, or give it to root with mode 0700",
            reason="path_refused",
        )
