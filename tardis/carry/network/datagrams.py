"""The datagrams that wait to be read. CRIU drops those of UDP, and the senders' names of Unix ones."""

from __future__ import annotations

import base64
import contextlib
import ipaddress
import os
import select
import socket
import struct
from collections.abc import Collection, Iterator
from typing import Any

from tardis.carry.network import live_sockets
from tardis.carry.network.socket_extras import Datagram
from tardis.carry.network.socket_images import Address
from tardis.linux import descriptors, netlink

_SO_PEEK_OFF, _LARGEST, _CHECKSUM_AT = 42, 1 << 16, 6


def from_within(it: socket.socket, own: Collection[Address]) -> Iterator[Datagram]:
    """One from the outside might have been lost on its way, so the job cannot count on it."""
    if live_sockets.address(it.getsockname()).is_multicast:
        return
    for data, name in _peek(it):
        if (sender := live_sockets.address(name)).is_loopback or sender in own:
            yield Datagram(str(sender), name[1], base64.b64encode(data).decode())


def named_sender(it: socket.socket) -> str | None:
    """Of a Unix datagram that is not from the socket's peer. The job would not know whom to answer."""
    with contextlib.suppress(OSError):
        it.getpeername()
        return None
    return next((os.fsdecode(name).replace("\0", "@") for _, name in _peek(it)), None)


def deliver(it: socket.socket, datagram: Datagram, pid: int) -> None:
    """A raw socket can send from a port that another socket has, or that is nobody's now."""
    sender, data = ipaddress.ip_address(datagram.sender), base64.b64decode(datagram.data)
    bound, port = live_sockets.address(name := it.getsockname()), name[1]
    family = socket.AF_INET if sender.version == 4 else socket.AF_INET6
    with netlink.socket_in(pid, family, socket.SOCK_RAW, socket.IPPROTO_UDP) as raw:
        if family == socket.AF_INET6:
            raw.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_CHECKSUM, _CHECKSUM_AT)
        # This fails for an address that is not the container's, so nothing leaves it.
        raw.bind((datagram.sender, 0))
        header = struct.pack("!4H", datagram.port, port, 8 + len(data), 0)
        raw.sendto(header + data, (str(sender if bound.is_unspecified else bound), 0))


def _peek(it: socket.socket) -> list[tuple[bytes, Any]]:
    """All of them, and they stay where they are."""
    # Even a peek would take an error away from the job.
    if not descriptors.shows(it.fileno(), select.POLLIN) or descriptors.shows(it.fileno(), select.POLLERR):
        return []
    found, before = [], it.getsockopt(socket.SOL_SOCKET, _SO_PEEK_OFF)
    it.setsockopt(socket.SOL_SOCKET, _SO_PEEK_OFF, 0)
    try:
        # A socket that is shut down reads as empty for ever, and new datagrams may go on arriving.
        room = it.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // 256 + 512
        with contextlib.suppress(BlockingIOError, ConnectionError):
            for _ in range(room):
                found.append(it.recvfrom(_LARGEST, socket.MSG_PEEK | socket.MSG_DONTWAIT))
    finally:
        it.setsockopt(socket.SOL_SOCKET, _SO_PEEK_OFF, before)
    return [each for each in found if each[1]]
