"""Making a restored socket report that its connection was reset. CRIU's would report an end of file."""

from __future__ import annotations

import contextlib
import ctypes
import select
import socket
import struct
from collections.abc import Sequence

from tardis.carry.network import live_sockets
from tardis.carry.network.live_sockets import TCP_REPAIR
from tardis.linux import descriptors, libc, netlink
from tardis.linux.survey import Survey

_OFF_WITHOUT_A_PROBE = -1


def reset_closed_connections(survey: Survey) -> None:
    """Those that CRIU has restored as never connected, and shut down."""
    for _, theirs in live_sockets.tcp(survey):
        state = live_sockets.activity(theirs).state
        if state not in (live_sockets.CLOSED, live_sockets.CLOSE_WAIT):
            continue
        if live_sockets.has_had_a_peer(theirs):
            # It acknowledges the end of file that CRIU gave it, and is reset if its peer has gone. That
            # error is none of the job's, and the next checkpoint would take it for a broken connection.
            theirs.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
            theirs.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        elif descriptors.shows(theirs.fileno(), select.POLLRDHUP):
            _reset_tcp(theirs)


def _reset_tcp(theirs: socket.socket) -> None:
    """A read then gives ECONNRESET, and ENOTCONN ever after."""
    disconnect(theirs)
    # In repair mode a connect needs no peer and sends nothing. If it has no route, the mode stays on, and the
    # error is ECONNABORTED.
    theirs.setsockopt(socket.IPPROTO_TCP, TCP_REPAIR, 1)
    if not theirs.connect_ex(("127.0.0.1" if theirs.family == socket.AF_INET else "::1", 9)):
        theirs.setsockopt(socket.IPPROTO_TCP, TCP_REPAIR, _OFF_WITHOUT_A_PROBE)
    disconnect(theirs)
    theirs.setsockopt(socket.IPPROTO_TCP, TCP_REPAIR, _OFF_WITHOUT_A_PROBE)


def reset_unix(theirs: socket.socket, pid: int, unread: Sequence[bytes]) -> None:
    """Give an unconnected socket a peer that sends `unread`, and closes with data of its own unread.

    Should a security module forbid that, the socket stays unconnected, and every read of it fails.
    """
    with contextlib.suppress(PermissionError), netlink.socket_in(pid, socket.AF_UNIX, theirs.type) as server:
        server.bind("")
        server.listen()
        theirs.connect(server.getsockname())
        with server.accept()[0] as peer:
            theirs.send(b"\0", socket.MSG_DONTWAIT)
            peer.setsockopt(socket.SOL_SOCKET, libc.SO_SNDBUFFORCE, 1 << 29)
            for packet in unread:
                peer.sendall(packet, socket.MSG_DONTWAIT)


def disconnect(it: socket.socket) -> None:
    """Python cannot spell the address that does this."""
    ctypes.CDLL(None).connect(it.fileno(), struct.pack("=H", socket.AF_UNSPEC), 2)
