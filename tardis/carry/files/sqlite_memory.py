"""Telling SQLite, in a process that has been restored and has yet to run, its database's new inode number.

SQLite keeps one record for each file, which begins with its device and inode number. Each connection has
a pointer to that record, followed by its descriptor. Only a record that is found in both ways is changed.
"""

from __future__ import annotations

import contextlib
import os
import struct
from collections.abc import Collection, Iterator
from pathlib import Path

from tardis.linux import worker

_PAGE = os.sysconf("SC_PAGE_SIZE")
_CHUNK, _OVERLAP, _SMALL = 4 << 20, 16, 128 << 20
_RECORD, _CONNECTION = struct.Struct("=QQ"), struct.Struct("=Qi")
_Region = tuple[int, int]


def renumber(
    pid: int, numbers: Collection[int], device: int | None, inode: int, now: os.stat_result, *, is_sure: bool
) -> bool:
    """`numbers` are the process's descriptors of the file. False if no SQLite in it knows the file.

    Unless it `is_sure` to be a database, the large regions are not searched.
    """
    old = _RECORD.pack(device or 0, inode)[8 if device is None else 0 :]
    unclaimed, records, regions = set(numbers), set[int](), list[_Region]()
    with open(f"/proc/{pid}/mem", "r+b", buffering=0) as memory:
        # malloc keeps small blocks in small regions, so a large job's memory is seldom read.
        for more in _regions(pid)[: 3 if is_sure else 2]:
            regions += more
            for start, data in _chunks(pid, memory.fileno(), more):
                records |= {start + at + len(old) - _RECORD.size for at in _offsets(data, old)}
            for record, number in set(_connections(pid, memory.fileno(), regions, records, unclaimed)):
                os.pwrite(memory.fileno(), _RECORD.pack(now.st_dev, now.st_ino), record)
                unclaimed.discard(number)
            if not unclaimed:
                break
    return len(unclaimed) < len(numbers)


def _connections(
    pid: int, memory: int, regions: list[_Region], records: set[int], numbers: set[int]
) -> Iterator[tuple[int, int]]:
    # Records that lie near each other share a search, by the upper half of their addresses.
    ends = {_CONNECTION.pack(record, number)[4:] for record in records for number in numbers}
    for _, data in _chunks(pid, memory, regions) if ends else ():
        for at in (each - 4 for end in ends for each in _offsets(data, end, 4)):
            record, number = _CONNECTION.unpack_from(data, at)
            # Before it are the pointers to its methods and to its file system.
            if record in records and (at < 16 or all(_RECORD.unpack_from(data, at - 16))):
                yield record, number


def _offsets(data: bytes, wanted: bytes, within_word: int = 0) -> Iterator[int]:
    at = -1
    while (at := data.find(wanted, at + 1)) >= 0:
        if at % 8 == within_word:
            yield at


def _regions(pid: int) -> list[list[_Region]]:
    """Its private memory: the heap, then the other small regions, then the large ones."""
    found: list[list[_Region]] = [[], [], []]
    for row in map(bytes.split, Path(f"/proc/{pid}/maps").read_bytes().splitlines()):
        start, end = (int(each, 16) for each in row[0].split(b"-"))
        if row[1].startswith(b"rw") and row[1].endswith(b"p"):
            found[0 if row[-1] == b"[heap]" else 1 if end - start <= _SMALL else 2].append((start, end))
    return found


def _chunks(pid: int, memory: int, regions: list[_Region]) -> Iterator[tuple[int, bytes]]:
    """Those of which any page has been used. A runtime may have reserved terabytes."""
    with open(f"/proc/{pid}/pagemap", "rb", buffering=0) as pages:
        for first, end in regions:
            for start in range(first, end, _CHUNK):
                worker.pulse()
                size = min(_CHUNK + _OVERLAP, end - start)
                flags = os.pread(pages.fileno(), size // _PAGE * 8, start // _PAGE * 8)[7::8]
                if max(flags, default=0) >= 0x40:  # In memory, or swapped out.
                    with contextlib.suppress(OSError):
                        yield start, os.pread(memory, size, start)
