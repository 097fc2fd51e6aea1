"""Large transfers on the node's link: how many run at once, and whether they are getting on.

How long one takes depends on what else the link carries, so only a lack of progress ends it.
"""

from __future__ import annotations

import contextlib
import fcntl
import os
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import TypeVar

from tardis.linux import worker

T = TypeVar("T")
# For the whole node. More would only lengthen the queue in which renewals of claims wait.
_AT_ONCE = 16
_POLL = 0.25
# Less is a trickle, or the renewal of a claim.
_PROGRESS = 16 << 10
# Linux's struct tcp_info, up to tcpi_bytes_acked and tcpi_bytes_received.
_TCP_INFO = struct.Struct("120xQQ")


class Share:
    """This process's transfers. Each process that has any holds a lock, and all get equal parts."""

    def __init__(self) -> None:
        self._changed, self._active = threading.Condition(), 0
        self._lock: int | None = None

    @contextlib.contextmanager
    def turn(self, directory: Path) -> Iterator[None]:
        with self._changed:
            while self._active and self._active >= _AT_ONCE // max(_users(directory), 1):
                self._changed.wait()
            self._active += 1
            if self._lock is None:
                self._lock = _join(directory)
        try:
            yield
        finally:
            with self._changed:
                self._active -= 1
                if not self._active and self._lock is not None:
                    os.close(self._lock)
                    self._lock = None
                self._changed.notify_all()


class Transfer:
    """One request, over all its tries."""

    def __init__(self) -> None:
        self.moved_at = time.monotonic()

    def run(self, request: Callable[[], T], patience: float) -> T:
        """Raises TimeoutError after `patience` seconds without progress, and leaves the request behind.

        The library shows nothing of an upload's progress, so the kernel is asked. It knows only that of
        the whole process: a request that hangs is noticed once the others are done.
        """
        outcome = Future[T]()

        def call() -> None:
            try:
                outcome.set_result(request())
            except BaseException as error:
                outcome.set_exception(error)

        (thread := threading.Thread(target=call, daemon=True)).start()
        since, moved, before = time.monotonic(), 0, None
        while True:
            thread.join(min(_POLL, patience / 4))
            if not thread.is_alive():
                return outcome.result()
            now = _traffic()
            if before is not None:
                moved += sum(count - before.get(name, 0) for name, count in now.items())
            before = now
            if moved >= _PROGRESS:
                self.moved_at = since = time.monotonic()
                moved = 0
                worker.pulse()
            elif time.monotonic() - since > patience:
                raise TimeoutError


def _traffic() -> dict[str, int]:
    """The bytes that each TCP connection of this process has received and has had acknowledged."""
    found = {}
    for fd in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError, struct.error):
            if (name := os.readlink(f"/proc/self/fd/{fd}")).startswith("socket:"):
                borrowed = socket.socket(fileno=int(fd))
                try:
                    said = borrowed.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
                finally:
                    borrowed.detach()
                found[name] = sum(_TCP_INFO.unpack(said))
    return found


def _join(directory: Path) -> int | None:
    """None if there is no room, or no state directory, as for a user's command."""
    with contextlib.suppress(OSError):
        directory.mkdir(0o700, exist_ok=True)
        for number in range(_AT_ONCE):
            if (fd := _lock(directory / f"link-{number}", fcntl.LOCK_EX)) is not None:
                return fd
    return None


def _users(directory: Path) -> int:
    count = 0
    with contextlib.suppress(OSError):
        for path in directory.glob("link-*"):
            if (fd := _lock(path, fcntl.LOCK_SH)) is None:
                count += 1
            else:
                os.close(fd)
    return count


def _lock(path: Path, mode: int) -> int | None:
    fd = os.open(path, os.O_RDONLY | os.O_CREAT, 0o600)
    try:
        fcntl.flock(fd, mode | fcntl.LOCK_NB)
    except OSError:
        os.close(fd)
        return None
    return fd
