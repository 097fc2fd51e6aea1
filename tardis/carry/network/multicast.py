"""A socket's multicast groups and the interface that it sends them on, which CRIU does not save."""

from __future__ import annotations

import contextlib
import ctypes
import fcntl
import functools
import ipaddress
import socket
import struct
from collections.abc import Iterator
from pathlib import Path

from tardis.carry.network import interfaces
from tardis.carry.network.socket_extras import Membership
from tardis.carry.network.socket_images import Address

# From the kernel's in.h and sockios.h.
_JOIN, _FILTER, _EXCLUDE, _NAME_OF, _INDEX_OF = 42, 48, 0, 0x8910, 0x8933
_ADDRESS_OF, _STORAGE, _MAX_SOURCES = 0x8915, 128, 128
# struct group_req, and what struct group_filter adds before its sources.
_REQUEST, _MODE = struct.Struct(f"I0L{_STORAGE}s"), struct.Struct("II")
_INTERFACE = struct.Struct("16si20x")


class GroupReader:
    """The kernel lists the groups of a network, and says of each whether a given socket is in it."""

    def __init__(self, pid: int) -> None:
        self._pid = pid

    def memberships(self, it: socket.socket) -> Iterator[Membership]:
        for group, index in self._groups:
            head = _REQUEST.pack(index, _storage(group)) + _MODE.pack(0, _MAX_SOURCES)
            buffer = ctypes.create_string_buffer(head, len(head) + _STORAGE * _MAX_SOURCES)
            size = ctypes.c_uint(len(buffer))
            if not _libc().getsockopt(it.fileno(), _level(group), _FILTER, buffer, ctypes.byref(size)):
                mode, count = _MODE.unpack_from(raw := buffer.raw, _REQUEST.size)
                at = len(head) + (4 if group.version == 4 else 8)
                starts = range(at, at + _STORAGE * min(count, _MAX_SOURCES), _STORAGE)
                sources = (ipaddress.ip_address(raw[each : each + len(group.packed)]) for each in starts)
                yield Membership(str(group), _name(it, index), mode, tuple(map(str, sources)))

    def senders(self, it: socket.socket) -> dict[str, str]:
        """The interfaces that the job has chosen, by the version of IP."""
        found = {}
        # A socket may lack either option, and its interface may have gone.
        with contextlib.suppress(OSError, KeyError):
            if any(chosen := it.getsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, 4)):
                indexes = dict(interfaces.with_interfaces(self._pid))
                found["4"] = _name(it, indexes[ipaddress.ip_address(chosen)])
        with contextlib.suppress(OSError):
            if index := it.getsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF):
                found["6"] = _name(it, index)
        return found

    @functools.cached_property
    def _groups(self) -> list[tuple[Address, int]]:
        found: list[tuple[Address, int]] = []
        index = 0
        for line in _lines(self._pid, "igmp")[1:]:
            if line.startswith("\t"):
                found.append((ipaddress.IPv4Address(struct.pack("=I", int(line.split()[0], 16))), index))
            else:
                index = int(line.split()[0])
        rows = map(str.split, _lines(self._pid, "igmp6"))
        return found + [(ipaddress.IPv6Address(int(row[2], 16)), int(row[0])) for row in rows]


def join(it: socket.socket, membership: Membership) -> None:
    group = ipaddress.ip_address(membership.group)
    request = _REQUEST.pack(_index(it, membership.interface), _storage(group))
    it.setsockopt(_level(group), _JOIN, request)
    if membership.sources or membership.mode != _EXCLUDE:
        sources = [_storage(ipaddress.ip_address(each)) for each in membership.sources]
        request += _MODE.pack(membership.mode, len(sources)) + b"".join(sources)
        it.setsockopt(_level(group), _FILTER, request)


def send_on(it: socket.socket, version: str, interface: str) -> None:
    index = _index(it, interface)
    if version == "6":
        it.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
        return
    # With the address, since that is all that the next checkpoint can read.
    request = _INTERFACE.pack(interface.encode(), socket.AF_INET)
    address = fcntl.ioctl(it, _ADDRESS_OF, request)[20:24] if index else bytes(4)
    it.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, struct.pack("4x4si", address, index))


def _index(it: socket.socket, name: str) -> int:
    """0, which leaves the choice to the routes, if this container has no interface of that name."""
    with contextlib.suppress(OSError):
        return int(_INTERFACE.unpack(fcntl.ioctl(it, _INDEX_OF, _INTERFACE.pack(name.encode(), 0)))[1])
    return 0


def _name(it: socket.socket, index: int) -> str:
    raw: bytes = _INTERFACE.unpack(fcntl.ioctl(it, _NAME_OF, _INTERFACE.pack(b"", index)))[0]
    return raw.partition(b"\0")[0].decode(errors="replace")


def _storage(address: Address) -> bytes:
    layout, family = ("=H2x", socket.AF_INET) if address.version == 4 else ("=H6x", socket.AF_INET6)
    return (struct.pack(layout, family) + address.packed).ljust(_STORAGE, b"\0")


def _level(group: Address) -> int:
    return socket.IPPROTO_IP if group.version == 4 else socket.IPPROTO_IPV6


def _lines(pid: int, table: str) -> list[str]:
    with contextlib.suppress(FileNotFoundError):
        return Path(f"/proc/{pid}/net/{table}").read_text(errors="replace").splitlines()
    return []


@functools.cache
def _libc() -> ctypes.CDLL:
    """Python's getsockopt cannot pass a question in."""
    return ctypes.CDLL(None)
