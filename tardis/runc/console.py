"""A stand-in for the engine's console socket, which takes one connection only.

runc connects before it knows whether a restore will work, so it connects to us. The engine's socket is
used once there is a terminal to pass on, or else by the create that follows.
"""

from __future__ import annotations

import contextlib
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tardis import files


class Relay(NamedTuple):
    path: Path
    listener: socket.socket

    def receive(self) -> tuple[bytes, int]:
        """The terminal's name, and its master."""
        connection, _ = self.listener.accept()
        with connection:
            connection.settimeout(10)
            name, fds, _, _ = socket.recv_fds(connection, 4096, 1)
        if not fds:
            raise OSError("runc has sent no terminal")
        return name, fds[0]

    def pass_on(self, target: Path) -> None:
        name, master = self.receive()
        with open(master, "rb", buffering=0):
            send(target, name, master)


def send(target: Path, name: bytes, master: int) -> None:
    with socket.socket(socket.AF_UNIX) as engine, files.short_path(target) as path:
        engine.settimeout(10)
        engine.connect(str(path))
        socket.send_fds(engine, [name], [master])


@contextlib.contextmanager
def relay(directory: Path) -> Iterator[Relay]:
    with files.short_path(directory / "console") as path, socket.socket(socket.AF_UNIX) as listener:
        path.unlink(missing_ok=True)
        listener.settimeout(10)
        listener.bind(str(path))
        listener.listen()
        yield Relay(path, listener)
