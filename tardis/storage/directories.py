"""A job's work directory on its storage: making it, and clearing it away."""

from __future__ import annotations

import contextlib
import os
import stat

from tardis import files, log
from tardis.errors import StorageError
from tardis.linux import mounts, worker
from tardis.linux.process import Deadline
from tardis.storage import policy
from tardis.storage.base import JobStorage
from tardis.trusted import make_trusted

_REVALIDATE_FOR = 2


def make_work(storage: JobStorage, uid: int, gid: int) -> None:
    if storage.work.parts[-2:] == storage.job.path.parts:
        make_trusted(storage.work.parent.parent)
        (storage.work.parent.parent / policy.WORK_MARK).touch(0o600)
    make_trusted(storage.work.parent)
    files.revalidate(storage.work.parent)
    with contextlib.suppress(FileExistsError):
        storage.work.mkdir(0o755)
        files.sync(storage.work.parent)
    found = storage.work.lstat()
    if not stat.S_ISDIR(found.st_mode):
        raise StorageError(f"the work directory {storage.work} is not a directory", reason="path_refused")
    if (found.st_uid, found.st_gid) != (uid, gid):
        try:
            os.chown(storage.work, uid, gid, follow_symlinks=False)
        except PermissionError:
            # An EFS access point makes every user its own, who can therefore write here.
            if not mounts.holding(storage.work).is_network:
                raise
            message = f"the file system keeps the work directory for the user {found.st_uid}, not {uid}"
            log.warning("workdir.not_owned", message, path=storage.work)


def revalidate_work(storage: JobStorage) -> None:
    """Have NFS forget what this node last saw of the work directory, as far as a few seconds allow."""
    deadline = Deadline(_REVALIDATE_FOR)
    with contextlib.suppress(FileNotFoundError):
        files.revalidate(storage.work.parent)
        for _ in os.fwalk(storage.work):
            worker.pulse()
            if not deadline.left:
                return


def retire_work(storage: JobStorage, *, delete: bool) -> None:
    """Remove the work directory if it is empty. With `delete`, move it out of the way for `purge_work`."""
    try:
        storage.work.rmdir()
    except FileNotFoundError:
        pass
    except OSError:
        if delete:
            storage.work.rename(storage.work.with_name(f".trash-{os.urandom(8).hex()}"))


def purge_work(storage: JobStorage) -> None:
    for trash in storage.work.parent.glob(".trash-*"):
        files.remove_tree(trash)
