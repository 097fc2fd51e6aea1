"""The descriptors that a restoring CRIU keeps for later, in the queue of a socket. Ask only at a gate."""

from __future__ import annotations

import contextlib
import itertools
import os
import socket
from collections.abc import Iterator

from tardis.errors import RestoreError
from tardis.linux import libc

_NAME, _SO_PEEK_OFF = b"\0/criu-fdstore-", 42


def mount_namespace(pid: int) -> int:
    """The container's, which CRIU has made and its first process, `pid`, has yet to enter."""
    present = os.readlink(f"/proc/{pid}/ns/mnt")
    for fd in _stored(pid):
        if (name := os.readlink(f"/proc/self/fd/{fd}")).startswith("mnt:") and name != present:
            return fd
        os.close(fd)
    raise RestoreError("this CRIU does not show the container's mounts in time", reason="unsupported")


def _stored(pid: int) -> Iterator[int]:
    for number in os.listdir(f"/proc/{pid}/fd"):
        if os.readlink(f"/proc/{pid}/fd/{number}").startswith("socket:"):
            with socket.socket(fileno=libc.copy_descriptor(pid, int(number))) as store:
                if isinstance(name := store.getsockname(), bytes) and name.startswith(_NAME):
                    yield from _peeked(store)


def _peeked(store: socket.socket) -> Iterator[int]:
    """Each message is one byte. CRIU sets the offset anew before it looks itself."""
    with contextlib.suppress(BlockingIOError):
        for offset in itertools.count():
            store.setsockopt(socket.SOL_SOCKET, _SO_PEEK_OFF, offset)
            flags = socket.MSG_PEEK | socket.MSG_DONTWAIT | socket.MSG_CMSG_CLOEXEC
            for _, _, data in store.recvmsg(1, socket.CMSG_SPACE(4), flags)[1]:
                yield memoryview(data).cast("i")[0]
