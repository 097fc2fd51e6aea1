"""Making a job's directories on its volume, and clearing its work directory away."""

from __future__ import annotations

import contextlib
import os
import stat
from pathlib import Path

from tardis import files, worker
from tardis.errors import StorageError
from tardis.process import Deadline
from tardis.volumes import networkfs, policy
from tardis.volumes.base import Volume

_REVALIDATE_FOR = 2


def make_trusted(path: Path) -> None:
    """Make the directory `path`, or check that nobody else could have put anything in it."""
    files.revalidate(path.parent)
    if not os.path.lexists(path):
        files.make_private_directory(path)
    found = path.lstat()
    # A network file system may show root's files as another user's.
    owned = found.st_uid == os.geteuid() or networkfs.is_network_mount(path.parent)
    if not (stat.S_ISDIR(found.st_mode) and owned and not found.st_mode & stat.S_IWOTH):
        raise StorageError(
            f"{path} is not a directory that only root can write to",
            hint="Remove it, or give it to root with mode 0700",
            reason="path_refused",
        )


def make_store(volume: Volume) -> None:
    if volume.kind == "networkfs":
        make_trusted(volume.store)
    make_trusted(volume.store / volume.job.path.parent)


def make_work(volume: Volume, uid: int, gid: int) -> None:
    if volume.work.parts[-2:] == volume.job.path.parts:
        make_trusted(volume.work.parent.parent)
        (volume.work.parent.parent / policy.WORK_MARK).touch(0o600)
    make_trusted(volume.work.parent)
    files.revalidate(volume.work.parent)
    with contextlib.suppress(FileExistsError):
        volume.work.mkdir(0o755)
        files.sync(volume.work.parent)
    found = volume.work.lstat()
    if not stat.S_ISDIR(found.st_mode):
        raise StorageError(f"the work directory {volume.work} is not a directory", reason="path_refused")
    if (found.st_uid, found.st_gid) != (uid, gid):
        os.chown(volume.work, uid, gid, follow_symlinks=False)


def revalidate_work(volume: Volume) -> None:
    """Have NFS forget what this node last saw of the work directory, as far as a few seconds allow."""
    deadline = Deadline(_REVALIDATE_FOR)
    with contextlib.suppress(FileNotFoundError):
        files.revalidate(volume.work.parent)
        for _ in os.fwalk(volume.work):
            worker.pulse()
            if not deadline.left:
                return


def retire_work(volume: Volume, *, delete: bool) -> None:
    """Remove the work directory if it is empty. With `delete`, move it out of the way for `purge_work`."""
    try:
        volume.work.rmdir()
    except FileNotFoundError:
        pass
    except OSError:
        if delete:
            volume.work.rename(volume.work.with_name(f".trash-{os.urandom(8).hex()}"))


def purge_work(volume: Volume) -> None:
    for trash in volume.work.parent.glob(".trash-*"):
        files.remove_tree(trash)
