"""The process that puts a checkpoint's files in when the rootfs hook asks for that.

It is a fork of the wrapper, so a restore does not wait for a second Python to load the same code.
"""

from __future__ import annotations

import contextlib
import os
import socket
import time
from collections.abc import Iterator
from pathlib import Path

from tardis import files, log
from tardis.bundle import edits
from tardis.carry.files import container_files
from tardis.errors import TardisError
from tardis.linux import worker

# hooks/rootfs.py has both of these too, since it imports nothing.
_SOCKET, _DONE = "standby", b"done"


@contextlib.contextmanager
def waiting(undo_dir: Path) -> Iterator[None]:
    """The hook is answered only inside this block, and only while the caller lives."""
    with files.short_path(undo_dir / _SOCKET) as path, socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(path))
        listener.listen()
        standby = worker.Worker(lambda: _answer(listener, undo_dir), keep=listener.fileno())
    with standby:
        yield


def report(started: float) -> None:
    log.info("restore.files_in", "the checkpoint's files are in place", duration=time.monotonic() - started)


def _answer(listener: socket.socket, undo_dir: Path) -> None:
    worker.bound_each_call()
    log.bind(component=edits.ROOTFS_HOOK)
    # While runc starts.
    from tardis.layer import apply  # noqa: F401

    with listener.accept()[0] as hook:
        started = time.monotonic()
        try:
            container_files.put_in(undo_dir)
        except Exception as error:
            log.failure("hook.failed", f"{edits.ROOTFS_HOOK} failed", error)
            hook.sendall(os.fsencode(str(error) if isinstance(error, TardisError | OSError) else repr(error)))
        else:
            report(started)
            hook.sendall(_DONE)
