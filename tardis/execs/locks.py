"""The two locks of exec'd commands, in a container's state directory.

They are `flock`s, which belong to a descriptor, since threads share one and forks inherit the other.
"""

from __future__ import annotations

import contextlib
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from tardis.linux import process
from tardis.linux.process import Process

_PATIENCE = 1


def attend(directory: Path, keeper: Process) -> bool:
    """Become the one exec that has this keeper, until we and our forks have exited. False if another is."""
    fd = os.open(_attendance(directory, keeper), os.O_RDONLY | os.O_CREAT, 0o600)
    if not (is_ours := _try(fd)):
        os.close(fd)
    return is_ours


def was_attended(directory: Path, keeper: Process) -> bool:
    """By any exec of this container. A restored keeper has not been, at first."""
    return _attendance(directory, keeper).exists()


def forget(directory: Path, keeper: Process) -> None:
    """For a keeper that can no longer be joined."""
    _attendance(directory, keeper).unlink(missing_ok=True)


@contextlib.contextmanager
def holding_still(directory: Path) -> Iterator[None]:
    """For a checkpoint that ends the container: what it finds in a pipe must not be passed on as well.

    A relay that has been stopped does not hold the checkpoint up.
    """
    fd = os.open(directory, os.O_RDONLY)
    try:
        process.wait_until(lambda: _try(fd), _PATIENCE)
        yield
    finally:
        fcntl.flock(fd, fcntl.LOCK_UN)
        os.close(fd)


class Turn:
    """Entered for each step that takes something from a keeper. Each thread needs its own."""

    def __init__(self, directory: Path) -> None:
        self._fd = os.open(directory, os.O_RDONLY)

    def __enter__(self) -> None:
        fcntl.flock(self._fd, fcntl.LOCK_SH)

    def __exit__(self, *_: object) -> None:
        fcntl.flock(self._fd, fcntl.LOCK_UN)


def _attendance(directory: Path, keeper: Process) -> Path:
    return directory / f"exec-{keeper.pid}-{keeper.started}.lock"


def _try(fd: int) -> bool:
    with contextlib.suppress(BlockingIOError):
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False
