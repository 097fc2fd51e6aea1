"""CRIU's image files: two magic numbers, then protobuf messages, each after its size.

Field numbers cannot change while CRIU reads its older images, so an edit needs no schema.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path

from tardis import files

Message = list[tuple[int, int | bytes]]
Updates = Mapping[int, int | bytes | None]
_MAGIC_SIZE = 8


def read(path: Path) -> list[bytes]:
    raw, entries, end = path.read_bytes(), [], _MAGIC_SIZE
    while end < len(raw):
        start = end + 4
        end = start + struct.unpack_from("=I", raw, end)[0]
        entries.append(raw[start:end])
    return entries


def sized(entry: bytes) -> bytes:
    """As it is in a file."""
    return struct.pack("=I", len(entry)) + entry


def rewrite(path: Path, entries: list[bytes]) -> None:
    files.write_atomic(path, path.read_bytes()[:_MAGIC_SIZE] + b"".join(map(sized, entries)), durable=False)


def decode(raw: bytes) -> Message:
    message: Message = []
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
            raise ValueError(f"a CRIU image has a field of the unknown wire type {key & 7}")
    return message


def encode(message: Message) -> bytes:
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
    raise ValueError("a CRIU image is cut short")


def _number(value: int) -> bytes:
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + _number(value >> 7)


def edit_files(images: Path, kind: int, change: Callable[[Message], Message | None]) -> None:
    """Pass each open file of one kind, which is a field of fdinfo.proto, through `change`. None drops it."""
    before, after = read(images / "files.img"), []
    for entry in before:
        message = decode(entry)
        if not isinstance(inner := dict(message).get(kind), bytes):
            after.append(entry)
        elif (changed := change(decode(inner))) is not None:
            after.append(encode(updated(message, {kind: encode(changed)})))
    if after != before:
        rewrite(images / "files.img", after)


def update_files(images: Path, kind: int, field: int, among: Collection[int], changes: Updates) -> None:
    """Make `changes` to each open file of one kind whose `field` is `among` these values."""
    edit_files(images, kind, lambda it: updated(it, changes) if dict(it)[field] in among else it)


def open_files(images: Path, kind: int) -> list[Message]:
    inner = (dict(decode(entry)).get(kind) for entry in read(images / "files.img"))
    return [decode(each) for each in inner if isinstance(each, bytes)]


def number(message: Message | Mapping[int, int | bytes], field: int) -> int:
    """0 if the field is not there."""
    return value if isinstance(value := dict(message).get(field), int) else 0


def numbers(message: Message) -> dict[int, int]:
    return {field: value for field, value in message if isinstance(value, int)}


def inner(message: Message, field: int) -> Message:
    return decode(value) if isinstance(value := dict(message).get(field), bytes) else []


def edited(raw: bytes, path: Sequence[int], change: Callable[[Message], Message]) -> bytes:
    """Pass each message that those fields lead to, one within the other, through `change`."""
    if not path:
        return encode(change(decode(raw)))
    message = decode(raw)
    for at, (field, value) in enumerate(message):
        if field == path[0] and isinstance(value, bytes):
            message[at] = field, edited(value, path[1:], change)
    return encode(message)


def updated(message: Message, changes: Updates) -> Message:
    """None removes a field."""
    new = [(field, value) for field, value in changes.items() if value is not None]
    return sorted([*(each for each in message if each[0] not in changes), *new], key=lambda each: each[0])
