"""Unix sockets whose other end CRIU cannot see, which fails its dump.

That end is out of sight if it is a datagram socket of another network namespace, or a listener there that
has yet to accept the connection.
"""

from __future__ import annotations

import contextlib
import os
import select
import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

from tardis.carry.network import live_sockets, resets
from tardis.carry.situation import Saving
from tardis.linux import descriptors, netlink
from tardis.linux.descriptors import Descriptor

# From the kernel's sock_diag.h and unix_diag.h.
_SOCK_DIAG, _BY_FAMILY, _ALL_STATES, _SHOW_PEER_AND_WAITING = 4, 20, 0xFFFFFFFF, 0x4 | 0x8
_PEER, _WAITING, _SHUTDOWN, _ESTABLISHED, _BOTH_WAYS = 2, 3, 6, 1, b"\3"


class _UnixEnd(NamedTuple):
    kind: int
    is_connected: bool
    peer: int
    # For a listener, the sockets that wait to be accepted.
    waiting: tuple[int, ...]


def out_of_sight(saving: Saving) -> Iterator[tuple[Descriptor, str]]:
    """Each such socket, and the name of its other end."""
    for held, _ in _find(saving):
        with live_sockets.copy(held.pid, held.number) as theirs:
            yield held, str(theirs.getpeername())


def cut_those_out_of_sight(saving: Saving, afterwards: contextlib.ExitStack) -> Iterator[int]:
    """A datagram socket is connected again `afterwards`. What cannot be, is cut only if the job is to end.

    Yields the inodes of the streams that were shut down.
    """
    for held, end in _find(saving):
        theirs = afterwards.enter_context(live_sockets.copy(held.pid, held.number))
        if end.kind != socket.SOCK_DGRAM:
            if not saving.leaves_running:
                theirs.shutdown(socket.SHUT_RDWR)
                yield held.socket or 0
            continue
        with netlink.socket_in(saving.pid, socket.AF_UNIX, socket.SOCK_DGRAM) as trial:
            if can_return := _connect(trial, name := theirs.getpeername(), end.peer, saving.pid):
                afterwards.callback(_connect, theirs, name, end.peer, saving.pid)
        if can_return or not saving.leaves_running:
            resets.disconnect(theirs)


def with_an_error(saving: Saving) -> set[int]:
    """The inodes of those that were reset, of which the job has yet to hear. CRIU drops that."""
    return {
        inode
        for inode, theirs in live_sockets.of(saving.survey)
        if theirs.family == socket.AF_UNIX and descriptors.shows(theirs.fileno(), select.POLLERR)
    }


def _find(saving: Saving) -> Iterator[tuple[Descriptor, _UnixEnd]]:
    ends = _ends(saving.pid)
    waiting = {inode for end in ends.values() for inode in end.waiting}
    for inode, held in saving.survey.sockets.items():
        if end := ends.get(inode):
            is_waiting = end.kind != socket.SOCK_DGRAM and end.is_connected and inode not in waiting
            if end.peer not in ends if end.peer else is_waiting:
                yield held, end


def _ends(pid: int) -> dict[int, _UnixEnd]:
    request = struct.pack("=BBxxIIIII", socket.AF_UNIX, 0, _ALL_STATES, 0, _SHOW_PEER_AND_WAITING, 0, 0)
    with netlink.connect(pid, _SOCK_DIAG) as kernel:
        answers = netlink.ask(kernel, _BY_FAMILY, netlink.DUMP, request)
    found = {}
    for answer in answers:
        (kind, state, inode), more = struct.unpack_from("=xBBxI", answer), netlink.attributes(answer[16:])
        is_connected = state == _ESTABLISHED and more.get(_SHUTDOWN) != _BOTH_WAYS
        peer, waiting = (tuple(memoryview(more.get(each, b"")).cast("I")) for each in (_PEER, _WAITING))
        found[inode] = _UnixEnd(kind, is_connected, sum(peer), waiting)
    return found


def _connect(it: socket.socket, name: str | bytes, peer: int, pid: int) -> bool:
    """The peer chose that name. On the node it may be another socket's, which the job must not get."""
    if it.connect_ex(name) == 0 and _ends(pid)[os.fstat(it.fileno()).st_ino].peer == peer:
        return True
    resets.disconnect(it)
    return False
