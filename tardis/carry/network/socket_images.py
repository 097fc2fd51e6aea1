"""The IP sockets in CRIU's images, and closing some connections there: CRIU's options keep all or none."""

from __future__ import annotations

import ipaddress
import struct
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from tardis.criu import image_file

# Fields of CRIU's fdinfo.proto and sk-inet.proto.
_INET_SOCKET = 4
_INODE, _PROTOCOL, _STATE, _PORT, _PEER_PORT, _ADDRESS, _PEER_ADDRESS, _SHUTDOWN = 2, 5, 6, 7, 8, 11, 12, 19
_ID, TCP, UDP, _READING, _BOTH_WAYS = 1, 6, 17, 1, 3
_ESTABLISHED, _CLOSE, _CLOSE_WAIT, _LAST_ACK, _CLOSING = 1, 7, 8, 9, 11

Address = ipaddress.IPv4Address | ipaddress.IPv6Address
_End = tuple[Address, int]


class Socket(NamedTuple):
    id: int
    inode: int
    protocol: int
    state: int
    local: _End
    remote: _End

    @property
    def is_connection(self) -> bool:
        return self.protocol == TCP and bool(self.remote[1])

    @property
    def stream(self) -> str:
        """The image that has a connection's queues."""
        return f"tcp-stream-{self.inode:x}.img"


def sockets(images: Path) -> list[Socket]:
    return [_socket(each) for each in image_file.open_files(images, _INET_SOCKET)]


def close_those_to_the_outside(
    images: Path, addresses_follow: bool = False, linked: Collection[int] = ()
) -> set[int]:
    """Leave only the connections that can follow the job, and return the inodes of the others.

    One can if its address does, and its other end is in the images too or has sent its last byte.
    So can those that are `linked` to another member of its group.
    """
    if not any(images.glob("tcp-stream-*.img")):
        return set()
    connections = [each for each in sockets(images) if each.is_connection]
    ends, closed = {(each.local, each.remote) for each in connections}, set()
    for each in (each for each in connections if each.inode not in linked):
        is_loopback = each.local[0].is_loopback
        peer_was_here = is_loopback or each.local[0] == each.remote[0]
        peer_is_done = peer_was_here and each.state in (_CLOSE, _CLOSE_WAIT, _LAST_ACK, _CLOSING)
        if not ((is_loopback or addresses_follow) and (peer_is_done or (each.remote, each.local) in ends)):
            closed.add(each.inode)
    close(images, closed)
    return closed


def close(images: Path, closed: Collection[int]) -> None:
    """As CRIU's tcp-close restores a socket: never connected, and shut down. These are inodes."""
    changes = {_STATE: _CLOSE, _PORT: 0, _PEER_PORT: 0, _SHUTDOWN: _BOTH_WAYS}
    if closed:
        image_file.update_files(images, _INET_SOCKET, _INODE, closed, changes)
    for inode in closed:
        (images / f"tcp-stream-{inode:x}.img").unlink(missing_ok=True)


def reopen(images: Path, inodes: Collection[int]) -> None:
    """Make these connections such that neither end has said that it has no more to send."""

    def change(it: image_file.Message) -> image_file.Message:
        if (fields := dict(it))[_INODE] not in inodes:
            return it
        has_stopped_reading = fields[_STATE] == _ESTABLISHED and fields.get(_SHUTDOWN) == _READING
        shutdown = _READING if has_stopped_reading else None
        return image_file.updated(it, {_STATE: _ESTABLISHED, _SHUTDOWN: shutdown})

    image_file.edit_files(images, _INET_SOCKET, change)


def _socket(message: image_file.Message) -> Socket:
    numbers = [(field, value) for field, value in message if isinstance(value, int)]
    last = dict(numbers)

    def end(address_field: int, port_field: int) -> _End:
        words = [value for field, value in numbers if field == address_field]
        address = ipaddress.ip_address(struct.pack(f"={len(words)}I", *words))
        return getattr(address, "ipv4_mapped", None) or address, last[port_field]

    ends = end(_ADDRESS, _PORT), end(_PEER_ADDRESS, _PEER_PORT)
    return Socket(last[_ID], last[_INODE], last[_PROTOCOL], last[_STATE], *ends)
