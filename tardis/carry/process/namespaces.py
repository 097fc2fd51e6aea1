"""What `runc create` does to a container's namespaces and `runc restore` does not."""

from __future__ import annotations

import contextlib
import fcntl
import os
import struct
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TypeVar

from tardis.carry.base import Repair
from tardis.carry.situation import Restoring
from tardis.errors import RestoreError
from tardis.linux import libc, worker

T = TypeVar("T")
_SIOCGIFFLAGS, _SIOCSIFFLAGS, _IFF_UP = 0x8913, 0x8914, 1
_IFREQ = "16sH22x"


class Namespaces(Repair):
    @contextlib.contextmanager
    def during_restore(self, restoring: Restoring) -> Iterator[None]:
        joined = restoring.bundle.namespaces.get("uts")
        before = hostname(joined) if joined else ""
        try:
            yield
        finally:
            if joined:
                set_hostname(joined, before)

    def namespaces_made(self, restoring: Restoring, pid: int) -> None:
        if restoring.bundle.namespaces.get("network") == "":
            bring_loopback_up(pid)
        # Before the sockets are restored: some of these say which sockets a process may make.
        if sysctls := restoring.bundle.linux.get("sysctl"):
            set_sysctls(pid, sysctls)


def has_own_network(pid: int) -> bool:
    return _differs(pid, "net")


def set_sysctls(pid: int, values: Mapping[str, str]) -> None:
    """Each key must be one that a namespace confines. runc has refused a config.json with any other."""

    def work() -> None:
        enter(pid, "net", "ipc", "uts", "user")
        for key, value in values.items():
            Path("/proc/sys", key.replace(".", "/")).write_text(value)

    worker.bounded(work, 10, RestoreError("the container's sysctls could not be set", reason="timeout"))


def enter(pid: int, *kinds: str) -> None:
    """For a worker: join those namespaces of a process. In its user namespace, become root."""
    for kind in (each for each in kinds if _differs(pid, each)):
        libc.enter_namespace(f"/proc/{pid}/ns/{kind}")
        if kind == "user":
            os.setresgid(0, 0, 0)
            os.setresuid(0, 0, 0)


def show_root_at(pid: int, path: Path) -> None:
    """For a worker: go to a mount namespace like the node's, with that process's mounts at `path`."""
    with open("/proc/self/ns/mnt", "rb", buffering=0) as nodes:
        enter(pid, "mnt")
        root = libc.clone_mount(Path("/"), recursive=True)
        libc.join_namespace(nodes.fileno())
    libc.unshare_mounts()
    libc.attach_mount(root, path)


def share(pid: int, other: int | str, kind: str) -> bool:
    return os.readlink(f"/proc/{pid}/ns/{kind}") == os.readlink(f"/proc/{other}/ns/{kind}")


def _differs(pid: int, kind: str) -> bool:
    return not share(pid, "self", kind)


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
