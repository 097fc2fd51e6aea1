"""Closing some TCP connections in CRIU's images. CRIU's own options keep all of them or none."""

from __future__ import annotations

import ipaddress
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from tardis import files

# files.img is two magic numbers, then protobuf messages with their sizes. The numbers of their fields are
# from CRIU's fdinfo.proto and sk-inet.proto, and cannot change while CRIU reads its older images.
_MAGIC_SIZE = 8
_INET_SOCKET = 4
_INODE, _PROTOCOL, _STATE, _PORT, _PEER_PORT, _ADDRESS, _PEER_ADDRESS, _SHUTDOWN = 2, 5, 6, 7, 8, 11, 12, 19
_TCP, _BOTH_WAYS = 6, 3
_CLOSE, _CLOSE_WAIT, _LAST_ACK, _CLOSING = 7, 8, 9, 11

_Message = list[tuple[int, int | bytes]]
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
    raw = (images / "files.img").read_bytes()
    entries = list(_entries(raw))
    connections = {index: found for index, entry in enumerate(entries) if (found := _connection(entry))}
    ends = {(each.local, each.remote) for each in connections.values()}
    closed = set()
    for index, each in connections.items():
        peer_is_done = each.state in (_CLOSE, _CLOSE_WAIT, _LAST_ACK, _CLOSING)
        if not (each.local[0].is_loopback and (peer_is_done or (each.remote, each.local) in ends)):
            entries[index] = _closed(entries[index])
            closed.add(each.inode)
    if closed:
        body = b"".join(struct.pack("=I", len(entry)) + entry for entry in entries)
        files.write_atomic(images / "files.img", raw[:_MAGIC_SIZE] + body, durable=False)
    for inode in closed:
        (images / f"tcp-stream-{inode:x}.img").unlink(missing_ok=True)
    return closed


def _connection(entry: bytes) -> _Connection | None:
    if not isinstance(socket := dict(_decode(entry)).get(_INET_SOCKET), bytes):
        return None
    numbers = [(field, value) for field, value in _decode(socket) if isinstance(value, int)]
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
    message = _decode(entry)
    for index, (field, value) in enumerate(message):
        if field == _INET_SOCKET and isinstance(value, bytes):
            kept = [each for each in _decode(value) if each[0] not in changes]
            message[index] = field, _encode([*kept, *changes.items()])
    return _encode(message)


def _entries(raw: bytes) -> Iterator[bytes]:
    end = _MAGIC_SIZE
    while end < len(raw):
        start = end + 4
        end = start + struct.unpack_from("=I", raw, end)[0]
        yield raw[start:end]


def _decode(raw: bytes) -> _Message:
    message: _Message = []
    at = 0
    while at < len(raw):
        key, at = _read_number(raw, at)
        number, at = _read_number(raw, at)
        if key & 7 == 0:
            message.append((key >> 3, number))
        elif key & 7 == 2:
            message.append((key >> 3, raw[at : at + number]))
            at += number
        else:
            raise ValueError(f"files.img has a field of the unknown wire type {key & 7}")
    return message


def _encode(message: _Message) -> bytes:
    return b"".join(
        _number(field << 3) + _number(value)
        if isinstance(value, int)
        else _number(field << 3 | 2) + _number(len(value)) + value
        for field, value in message
    )


def _read_number(raw: bytes, at: int) -> tuple[int, int]:
    value = 0
    for index, byte in enumerate(raw[at : at + 10]):
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return value, at + index + 1
    raise ValueError("files.img is cut short")


def _number(value: int) -> bytes:
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + _number(value >> 7)
