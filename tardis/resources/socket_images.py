"""Closing some TCP connections in CRIU's images. CRIU's own options keep all of them or none."""

from __future__ import annotations

import ipaddress
import struct
from dataclasses import dataclass
from pathlib import Path

from tardis.runc import image_file
from tardis.runc.image_file import decode, encode

# Fields of CRIU's fdinfo.proto and sk-inet.proto.
_INET_SOCKET = 4
_INODE, _PROTOCOL, _STATE, _PORT, _PEER_PORT, _ADDRESS, _PEER_ADDRESS, _SHUTDOWN = 2, 5, 6, 7, 8, 11, 12, 19
_TCP, _BOTH_WAYS = 6, 3
_CLOSE, _CLOSE_WAIT, _LAST_ACK, _CLOSING = 7, 8, 9, 11

_End = tuple[ipaddress.IPv4Address | ipaddress.IPv6Address, int]


@dataclass(frozen=True)
class _Connection:
    inode: int
    state: int
    local: _End
    remote: _End


def close_those_to_the_outside(images: Path) -> set[int]:
    """Leave only the connections that can follow the job, and return the inodes of the others.

    One can if it is on loopback, and its other end is in the images too or has sent its last byte.
    """
    if not any(images.glob("tcp-stream-*.img")):
        return set()
    entries = image_file.read(images / "files.img")
    connections = {index: found for index, entry in enumerate(entries) if (found := _connection(entry))}
    ends = {(each.local, each.remote) for each in connections.values()}
    closed = set()
    for index, each in connections.items():
        peer_is_done = each.state in (_CLOSE, _CLOSE_WAIT, _LAST_ACK, _CLOSING)
        if not (each.local[0].is_loopback and (peer_is_done or (each.remote, each.local) in ends)):
            entries[index] = _closed(entries[index])
            closed.add(each.inode)
    if closed:
        image_file.rewrite(images / "files.img", entries)
    for inode in closed:
        (images / f"tcp-stream-{inode:x}.img").unlink(missing_ok=True)
    return closed


def _connection(entry: bytes) -> _Connection | None:
    if not isinstance(socket := dict(decode(entry)).get(_INET_SOCKET), bytes):
        return None
    numbers = [(field, value) for field, value in decode(socket) if isinstance(value, int)]
    last = dict(numbers)
    if last[_PROTOCOL] != _TCP or not last[_PEER_PORT]:
        return None

    def end(address_field: int, port_field: int) -> _End:
        words = [value for field, value in numbers if field == address_field]
        address = ipaddress.ip_address(struct.pack(f"={len(words)}I", *words))
        return getattr(address, "ipv4_mapped", None) or address, last[port_field]

    return _Connection(last[_INODE], last[_STATE], end(_ADDRESS, _PORT), end(_PEER_ADDRESS, _PEER_PORT))


def _closed(entry: bytes) -> bytes:
    """The socket as CRIU's tcp-close restores it: never connected, and shut down."""
    changes = {_STATE: _CLOSE, _PORT: 0, _PEER_PORT: 0, _SHUTDOWN: _BOTH_WAYS}
    message = decode(entry)
    for index, (field, value) in enumerate(message):
        if field == _INET_SOCKET and isinstance(value, bytes):
            kept = [each for each in decode(value) if each[0] not in changes]
            message[index] = field, encode([*kept, *changes.items()])
    return encode(message)
