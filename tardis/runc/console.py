"""A stand-in for the engine's console socket, which takes one connection only.

runc connects before it knows whether a restore will work, so it connects to us. The engine's socket is
used once there is a terminal to pass on, or else by the create that follows.
"""

from __future__ import annotations

import contextlib
import os
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tardis import files


class Relay(NamedTuple):
    path: Path
    listener: socket.socket

    def pass_on(self, target: Path) -> None:
        connection, _ = self.listener.accept()
        with connection, socket.socket(socket.AF_UNIX) as engine:
            connection.settimeout(10)
            engine.settimeout(10)
            name, fds, _, _ = socket.recv_fds(connection, 4096, 1)
            try:
                with files.short_path(target) as path:
                    engine.connect(str(path))
                socket.send_fds(engine, [name], fds)
            finally:
                for fd in fds:
                    os.close(fd)


@contextlib.contextmanager
def relay(directory: Path) -> Iterator[Relay]:
    with files.short_path(directory / "console") as path, socket.socket(socket.AF_UNIX) as listener:
        path.unlink(missing_ok=True)
        listener.settimeout(10)
        listener.bind(str(path))
        listener.listen()
        yield Relay(path, listener)
