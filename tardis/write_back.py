"""Making a large file durable while it grows."""

from __future__ import annotations

import os

from tardis.linux import libc, worker

_WINDOW, _MAX_DIRTY = 8 << 20, 256 << 20


class WriteBack:
    """The disk works while the writer does, and the last sync is short enough not to look like a stall."""

    def __init__(self, fd: int) -> None:
        self._fd, self._size, self._started = fd, 0, 0

    def advance(self, count: int) -> None:
        """The file has grown by `count` bytes."""
        self._size += count
        worker.pulse()
        if self._size - self._started >= _WINDOW:
            libc.write_back(self._fd, self._started, self._size - self._started)
            if self._size > _MAX_DIRTY:
                libc.write_back(self._fd, 0, self._size - _MAX_DIRTY, wait=True)
            self._started = self._size

    def finish(self) -> None:
        os.fsync(self._fd)
        worker.pulse()
