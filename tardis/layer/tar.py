"""The pax headers of a layer's archive.

The standard library's tarfile takes ten times as long for a header, rounds times to a float and cannot
write holes. This reads only what it writes, and GNU tar reads all of it.
"""

from __future__ import annotations

import functools
import os
import re
import stat
import struct
import zlib
from array import array
from collections.abc import Callable, Sequence
from typing import NamedTuple

from tardis.layer.failure import shown

BLOCK = 512
END = bytes(2 * BLOCK)
_ZEROS = bytes(BLOCK)
MAX_HEADER = 16 << 20
MAX_EXTENTS = 1 << 18

Read = Callable[[int], bytes]
ReadAt = Callable[[int, int], bytes]  # Takes a size and an offset, as pread does.

_FLAGS = {
    stat.S_IFREG: b"0",
    stat.S_IFLNK: b"2",
    stat.S_IFCHR: b"3",
    stat.S_IFBLK: b"4",
    stat.S_IFDIR: b"5",
    stat.S_IFSOCK: b"6",  # Stored as a FIFO, and named in the listing.
    stat.S_IFIFO: b"6",
}
_TYPES = {flag: kind for kind, flag in _FLAGS.items()} | {b"1": 0}
# name, mode, uid, gid, size, mtime, checksum, type, link, magic, major, minor
_HEADER = struct.Struct("100s8s8s8s12s12s8sc100s8s64x8s8s167x")
_MAGIC = b"ustar\x0000"
_XATTR = b"SCHILY.xattr."
_SHORT, _LONG = 8**7, 8**11


class TarMember(NamedTuple):
    """One name in a tree. A `mode` without a type stands for a hard link to `link`."""

    path: bytes
    mode: int
    uid: int
    gid: int
    mtime: int  # Nanoseconds.
    size: int
    link: bytes
    device: int
    xattrs: dict[bytes, bytes]
    extents: Sequence[int] | None  # Offset, length, offset, ...: the data of a file with holes.

    @property
    def stored(self) -> int:
        return self.size if self.extents is None else sum(self.extents[1::2])


def padding(size: int) -> int:
    return -size % BLOCK


def encode(member: TarMember) -> bytes:
    """All that goes before the member's data."""
    path, mode, uid, gid, mtime, size, link, device, xattrs, extents = member
    seconds, fraction = divmod(abs(mtime), 10**9)
    records = _record(b"mtime", b"%s%d.%09d" % (b"-" if mtime < 0 else b"", seconds, fraction))
    holes = b""
    if extents is not None:  # GNU's sparse format 1.0: the map goes before the data.
        records += _record(b"GNU.sparse.major", b"1") + _record(b"GNU.sparse.minor", b"0")
        records += _record(b"GNU.sparse.name", path) + _record(b"GNU.sparse.realsize", b"%d" % size)
        holes = b"%d\n" % (len(extents) // 2) + (b"%d\n" * len(extents)) % tuple(extents)
        holes += bytes(padding(len(holes)))
        path, size = b"./GNUSparseFile.0/file", len(holes) + member.stored
    if len(path) > 100:
        records += _record(b"path", path)
    if len(link) > 100:
        records += _record(b"linkpath", link)
    if uid >= _SHORT or gid >= _SHORT:
        records += _record(b"uid", b"%d" % uid) + _record(b"gid", b"%d" % gid)
        uid = gid = 0
    if size >= _LONG:
        records += _record(b"size", b"%d" % size)
        size = 0
    for name, value in xattrs.items():
        records += _record(_XATTR + name.replace(b"%", b"%25").replace(b"=", b"%3D"), value)
    if len(records) > MAX_HEADER:
        raise ValueError(f"{shown(member.path)} has more xattrs than the limit of {MAX_HEADER >> 20} MiB")
    flag = _FLAGS.get(stat.S_IFMT(mode), b"1")
    block = _block(path, mode & 0o7777, uid, gid, size, min(seconds, _LONG - 1), flag, link, device)
    return b"".join((_pax_block(len(records)), records, bytes(padding(len(records))), block, holes))


def decode(read: Read, *, skip_zeros: bool = False) -> TarMember | None:
    """The next member, with `read` left at its data. None at the end of a part or of the archive."""
    block = read(BLOCK)
    while skip_zeros and block == _ZEROS:
        block = read(BLOCK)
    if not block or (not block[0] and block + read(BLOCK) == END):
        return None
    length = _pax_length(block)
    rest = exactly(read, length + padding(length) + BLOCK)
    path, mode, uid, gid, size, _, _, flag, link, magic, major, minor = _HEADER.unpack(rest[-BLOCK:])
    if magic != _MAGIC or flag not in _TYPES:
        raise ValueError("it has a member of an unknown type")
    records, xattrs = _records(rest, length)
    kind = _TYPES[flag]
    size = _number(records[b"size"]) if b"size" in records else _number(size[:-1], 8)
    path = records.get(b"path") or path.rstrip(b"\0")
    extents = None
    if b"GNU.sparse.name" in records:
        path, stored = records[b"GNU.sparse.name"], size
        size = _number(records.get(b"GNU.sparse.realsize", b""))
        extents = _extents(read, stored, size)
    if size and kind != stat.S_IFREG:
        raise ValueError(f"{shown(path)} has data and is not a file")
    seconds, _, fraction = records.get(b"mtime", b"").partition(b".")
    return TarMember(
        path,
        kind | int(mode[:-1], 8) & 0o7777,
        _number(records[b"uid"]) if b"uid" in records else _number(uid[:-1], 8),
        _number(records[b"gid"]) if b"gid" in records else _number(gid[:-1], 8),
        int(seconds + fraction[:9].ljust(9, b"0")),
        size,
        (records.get(b"linkpath") or link.rstrip(b"\0")) if flag in b"12" else b"",
        os.makedev(int(major[:-1], 8), int(minor[:-1], 8)) if flag in b"34" else 0,
        xattrs,
        extents,
    )


def exactly(read: Read, size: int) -> bytes:
    data = read(size)
    if len(data) != size:
        raise ValueError("it is cut short")
    return data


def _record(key: bytes, value: bytes) -> bytes:
    size = len(key) + len(value) + 3
    size += len(str(size + len(str(size))))  # The length counts its own digits.
    return b"%d %s=%s\n" % (size, key, value)


def _block(
    path: bytes, mode: int, uid: int, gid: int, size: int, mtime: int, flag: bytes, link: bytes, device: int
) -> bytes:
    numbers = b"%07o\0%07o\0%07o\0%011o\0%011o\0" % (mode, uid, gid, size, mtime)
    head = struct.pack("100s48s", path, numbers)
    major_and_minor = b"%07o\0%07o\0" % (os.major(device), os.minor(device))
    tail = struct.pack("c100s8s64x16s167x", flag, link, _MAGIC, major_and_minor)
    # The low half of an Adler-32 is the sum of the bytes, and neither piece can reach its modulus.
    total = (zlib.adler32(head, 0) & 0xFFFF) + (zlib.adler32(tail, 0) & 0xFFFF) + 8 * ord(" ")
    return b"%s%06o\0 %s" % (head, total, tail)


@functools.lru_cache(256)
def _pax_block(length: int) -> bytes:
    return _block(b"./PaxHeader", 0o600, 0, 0, length, 0, b"x", b"", 0)


@functools.lru_cache(256)
def _pax_length(block: bytes) -> int:
    if len(block) != BLOCK:
        raise ValueError("it is cut short")
    if block[156:157] != b"x":
        raise ValueError("it has a member without a pax header")
    if (length := _number(block[124:135], 8)) > MAX_HEADER:
        raise ValueError(f"it has a header larger than the limit of {MAX_HEADER >> 20} MiB")
    return length


def _records(raw: bytes, length: int) -> tuple[dict[bytes, bytes], dict[bytes, bytes]]:
    records, xattrs, start = {}, {}, 0
    while start < length:
        space = raw.find(b" ", start, start + 10)
        end = start + _number(raw[start : max(space, start)])
        key, equals, value = raw[space + 1 : end - 1].partition(b"=")
        if not equals or not space < end <= length:
            raise ValueError("it has a malformed pax record")
        if key.startswith(_XATTR):
            name = re.sub(rb"%25|%3D", lambda match: b"%" if match[0] == b"%25" else b"=", key[len(_XATTR) :])
            xattrs[name] = value
        else:
            records[key] = value
        start = end
    return records, xattrs


def _extents(read: Read, stored: int, size: int) -> Sequence[int]:
    numbers, rest = array("q"), b""
    while not numbers or len(numbers) <= 2 * numbers[0]:
        *lines, rest = (rest + exactly(read, BLOCK)).split(b"\n")
        numbers.extend(map(_number, lines))
        stored -= BLOCK
        if not lines or numbers[0] > MAX_EXTENTS:
            raise ValueError("it has a malformed or oversized map of holes")
    extents, position = numbers[1 : 1 + 2 * numbers[0]], 0
    for offset, length in zip(extents[::2], extents[1::2], strict=True):
        if offset < position or offset + length > size:
            raise ValueError("it has a map of holes that is out of order")
        position = offset + length
    if sum(extents[1::2]) != stored:
        raise ValueError("it has a map of holes that does not match its data")
    return extents


def _number(digits: bytes, base: int = 10) -> int:
    if not digits.isdigit() or len(digits) > 19:
        raise ValueError("it has a malformed number in a header")
    return int(digits, base)
