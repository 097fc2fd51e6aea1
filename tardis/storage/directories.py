"""A job's work directory on its volume: making it, and clearing it away."""

from __future__ import annotations

import contextlib
import os
import stat

from tardis import files, log
from tardis.errors import StorageError
from tardis.linux import mounts, worker
from tardis.linux.process import Deadline
from tardis.storage import policy
from tardis.storage.base import Volume
from tardis.trusted import make_trusted

_REVALIDATE_FOR = 2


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
        try:
            os.chown(volume.work, uid, gid, follow_symlinks=False)
        except PermissionError:
            # An EFS access point makes every user its own, who can therefore write here.
            if not mounts.holding(volume.work).is_network:
                raise
            message = f"the file system keeps the work directory for the user {found.st_uid}, not {uid}"
            log.warning("workdir.not_owned", message, path=volume.work)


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
