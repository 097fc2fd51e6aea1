"""What `runc create` does to a container's namespaces and `runc restore` does not."""

from __future__ import annotations

import contextlib
import fcntl
import os
import struct
from collections.abc import Callable, Iterator
from typing import TypeVar

from tardis import libc, worker
from tardis.bundle.config import Bundle
from tardis.errors import RestoreError
from tardis.resources.base import Resource
from tardis.settings import Settings

T = TypeVar("T")
_SIOCGIFFLAGS, _SIOCSIFFLAGS, _IFF_UP = 0x8913, 0x8914, 1
_IFREQ = "16sH22x"


class Namespaces(Resource):
    @contextlib.contextmanager
    def during_restore(self, bundle: Bundle, settings: Settings) -> Iterator[None]:
        joined = bundle.namespaces.get("uts")
        before = hostname(joined) if joined else ""
        try:
            yield
        finally:
            if joined:
                set_hostname(joined, before)

    def namespaces_made(self, bundle: Bundle, pid: int) -> None:
        if bundle.namespaces.get("network") == "":
            bring_loopback_up(pid)


def bring_loopback_up(pid: int) -> None:
    import socket

    def work() -> None:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as control:
            _, flags = struct.unpack(
                _IFREQ, fcntl.ioctl(control, _SIOCGIFFLAGS, struct.pack(_IFREQ, b"lo", 0))
            )
            fcntl.ioctl(control, _SIOCSIFFLAGS, struct.pack(_IFREQ, b"lo", flags | _IFF_UP))

    _within(f"/proc/{pid}/ns/net", work)


def hostname(namespace: str) -> str:
    return _within(namespace, lambda: os.uname().nodename)


def set_hostname(namespace: str, name: str) -> None:
    """CRIU writes the old hostname into a UTS namespace that it joins, such as a pod's."""
    import socket

    _within(namespace, lambda: socket.sethostname(name))


def _within(namespace: str, work: Callable[[], T]) -> T:
    def entered() -> T:
        libc.enter_namespace(namespace)
        return work()

    return worker.bounded(entered, 10, RestoreError(f"{namespace} could not be entered", reason="timeout"))
