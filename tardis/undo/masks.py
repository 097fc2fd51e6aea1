"""Hiding a record that has to lie in the volume itself: the container gets an empty mount over it."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path

from tardis.errors import TardisError
from tardis.linux import libc, mounts, worker
from tardis.linux.descriptors import owned
from tardis.undo import kernel

_PATIENCE = 10


def open_in_container(pid: int, path: str) -> int:
    """With O_PATH. Links are followed as the container would."""
    with owned(os.open(f"/proc/{pid}/root", os.O_PATH)) as root:
        return kernel.open_in_root(root, path)


def cover(pid: int, path: str) -> None:
    def mount() -> None:
        fd = os.open(path, os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW)
        os.fchdir(fd)
        if not os.path.ismount(path):
            libc.mount("tmpfs", ".", libc.MS_RDONLY, "mode=755,size=4k")

    # A mount below one that is shared with the node would hide the record from Tardis too.
    if not any(each.is_shared and Path(path).is_relative_to(each.point) for each in mounts.table(pid)):
        _in_container(pid, mount)


def uncover(pid: int, path: str) -> None:
    def unmount() -> None:
        if os.path.ismount(path):
            libc.detach_mount(Path(path))

    _in_container(pid, unmount)


def _in_container(pid: int, work: Callable[[], None]) -> None:
    def enter() -> None:
        libc.enter_namespace(f"/proc/{pid}/ns/mnt")
        work()

    try:
        worker.bounded(enter, _PATIENCE, TardisError("the volume does not answer"))
    except TardisError as error:
        raise OSError(error.message) from None
