"""The few netlink requests that Tardis makes."""

from __future__ import annotations

import os
import socket
import struct
from collections.abc import Iterator

from tardis.linux import libc

ACKNOWLEDGE, DUMP, CREATE = 0x4, 0x300, 0x400
_REQUEST, _ERROR, _DONE = 1, 2, 3
# From the kernel's rtnetlink.h and if_addr.h.
_GET_ADDRESSES, _ADDRESS, _LOCAL, GLOBAL_SCOPE = 22, 1, 2, 0
_HEADER = struct.Struct("=IHHII")


def socket_in(pid: int, family: int, kind: int, protocol: int = 0) -> socket.socket:
    """A socket stays in the namespace in which it was made."""
    with open("/proc/thread-self/ns/net", "rb", buffering=0) as ours:
        libc.enter_namespace(f"/proc/{pid}/ns/net")
        try:
            return socket.socket(family, kind, protocol)
        finally:
            libc.join_namespace(ours.fileno())


def connect(pid: int, protocol: int) -> socket.socket:
    (made := socket_in(pid, socket.AF_NETLINK, socket.SOCK_RAW, protocol)).settimeout(10)
    return made


def ask(kernel: socket.socket, kind: int, flags: int, body: bytes) -> list[bytes]:
    """The bodies of the answers. `flags` must have ACKNOWLEDGE or DUMP."""
    kernel.send(_HEADER.pack(_HEADER.size + len(body), kind, flags | _REQUEST, 0, 0) + body)
    answers: list[bytes] = []
    while True:
        raw, at = kernel.recv(1 << 16), 0
        while at < len(raw):
            size, kind, *_ = _HEADER.unpack_from(raw, at)
            body, at = raw[at + _HEADER.size : at + size], at + size + -size % 4
            if kind not in (_ERROR, _DONE):
                answers.append(body)
            elif code := -struct.unpack_from("=i", body)[0]:
                raise OSError(code, os.strerror(code))
            else:
                return answers


def addresses(kernel: socket.socket) -> Iterator[tuple[str, int, int]]:
    """Each IP address of the namespace, with the index of its interface and its scope."""
    for answer in ask(kernel, _GET_ADDRESSES, DUMP, bytes(8)):
        family, _, _, scope, index = struct.unpack_from("=4BI", answer)
        if family in (socket.AF_INET, socket.AF_INET6):
            found = attributes(answer[8:])
            yield socket.inet_ntop(family, found.get(_LOCAL) or found[_ADDRESS]), index, scope


def attribute(kind: int, value: bytes) -> bytes:
    return struct.pack("=HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)


def attributes(raw: bytes) -> dict[int, bytes]:
    found, at = {}, 0
    while at < len(raw):
        size, kind = struct.unpack_from("=HH", raw, at)
        found[kind], at = raw[at + 4 : at + size], at + size + -size % 4
    return found
