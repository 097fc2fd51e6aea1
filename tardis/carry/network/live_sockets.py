"""A job's sockets, through our own copies of its descriptors."""

from __future__ import annotations

import contextlib
import errno
import ipaddress
import os
import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

from tardis.carry.network.socket_images import Address
from tardis.linux import libc
from tardis.linux.survey import Survey

CLOSED, SYN_SENT, CLOSE_WAIT, LISTENING = 7, 2, 8, 10
TCP_REPAIR, _SO_PEERNAME = 19, 28
# Of struct tcp_info: the state, and the milliseconds since data was last sent and received.
_INFO = struct.Struct("=B43xI4xI")


class Activity(NamedTuple):
    state: int
    since_sent: int
    since_received: int


def copy(pid: int, number: int) -> socket.socket:
    """It shares the job's flags, so never give it a timeout."""
    return socket.socket(fileno=libc.copy_descriptor(pid, number))


def of(survey: Survey) -> Iterator[tuple[int, socket.socket]]:
    """Each socket once, with its inode. A copy is closed when the next is asked for."""
    for inode, held in survey.sockets.items():
        if theirs := _copy_if_there(held.pid, held.number):
            with theirs:
                yield inode, theirs


def tcp(survey: Survey) -> Iterator[tuple[int, socket.socket]]:
    kind = socket.SOCK_STREAM, socket.IPPROTO_TCP
    return ((inode, it) for inode, it in of(survey) if is_ip(it) and (it.type, it.proto) == kind)


def is_ip(it: socket.socket) -> bool:
    return it.family in (socket.AF_INET, socket.AF_INET6)


def activity(it: socket.socket) -> Activity:
    return Activity(*_INFO.unpack(it.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _INFO.size)))


def has_had_a_peer(it: socket.socket) -> bool:
    """Unlike getpeername, this also answers for a connection that has ended."""
    with contextlib.suppress(OSError):
        return bool(it.getsockopt(socket.SOL_SOCKET, _SO_PEERNAME, 16))
    return False


def has_ended_on_loopback(it: socket.socket) -> bool:
    """For a closed socket. It may still have data to be read, and no table in /proc lists it."""
    return has_had_a_peer(it) and address(it.getsockname()).is_loopback


def address(name: tuple[str, int]) -> Address:
    found = ipaddress.ip_address(name[0].partition("%")[0])
    return getattr(found, "ipv4_mapped", None) or found


def _copy_if_there(pid: int, number: int) -> socket.socket | None:
    """A job that runs may have closed it since."""
    try:
        fd = libc.copy_descriptor(pid, number)
    except OSError as error:
        if error.errno not in (errno.EBADF, errno.ESRCH):
            raise
        return None
    try:
        return socket.socket(fileno=fd)
    except OSError:
        os.close(fd)
        return None
