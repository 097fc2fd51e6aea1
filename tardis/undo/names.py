"""Hearing, after the fact, of names that are made, removed and renamed on a volume, and of writes.

fanotify says who did it, and on a local file system covers every directory. On a network file system each
directory has to be marked. Where the kernel is too old for that, inotify does, and does not say who.
"""

from __future__ import annotations

import contextlib
import os
import struct
from typing import NamedTuple

from tardis.linux import libc
from tardis.undo import kernel
from tardis.undo.folder import Folder
from tardis.undo.kernel import ATTRIB, CREATE, DELETE, MODIFY, MOVED_FROM, MOVED_TO, ON_DIRECTORY, RENAME

# What the kernel calls a directory, and a name in it.
Slot = tuple[bytes, str]
_NAMES = CREATE | DELETE | RENAME | ATTRIB | ON_DIRECTORY
_INOTIFY = CREATE | DELETE | MOVED_FROM | MOVED_TO | ATTRIB | kernel.CLOSE_WRITE
_CHILD, _DIRECTORY_AND_NAME, _OLD, _NEW = 1, 2, 10, 12


class Event(NamedTuple):
    mask: int
    # None if the kernel does not say.
    pid: int | None
    # Either end of a rename is None if its directory is not watched.
    slot: Slot | None
    to: Slot | None = None
    child: bytes = b""


class Fanotify:
    says_who = True

    def __init__(self, volume: Folder) -> None:
        # Writes have a group of their own, which is seldom read, so that the kernel merges them.
        self.fd, self._writes = kernel.fanotify(kernel.WITH_NAMES), kernel.fanotify(kernel.WITH_NAMES)
        kernel.mark(self._writes, kernel.INODE, MODIFY | kernel.ON_CHILD, volume.fd)
        self._top, self.sees_all = kernel.handle_of(volume.fd), False

    def try_whole_file_system(self, volume: Folder) -> None:
        with contextlib.suppress(OSError):
            os.close(kernel.open_handle(volume.fd, self._top))
            kernel.mark(self.fd, kernel.FILE_SYSTEM, _NAMES, volume.fd)
            self.sees_all = True

    def watch(self, directory: int) -> bytes:
        kernel.mark(self._writes, kernel.INODE, MODIFY | kernel.ON_CHILD, directory)
        if self.sees_all:
            # It may have come from outside the volume.
            with contextlib.suppress(FileNotFoundError):
                kernel.stop_ignoring(self.fd, CREATE | DELETE | ATTRIB, directory)
        else:
            kernel.mark(self.fd, kernel.INODE, _NAMES | kernel.CLOSE_WRITE | kernel.ON_CHILD, directory)
        return kernel.handle_of(directory)

    def ignore(self, directory: int) -> None:
        """One that is outside the volume. A rename from there into the volume is still heard of."""
        with contextlib.suppress(OSError):
            kernel.mark(self.fd, kernel.IGNORE, CREATE | DELETE | ATTRIB, directory)

    def changes(self) -> list[Event]:
        return self._read(self.fd)

    def writes(self) -> list[Event]:
        return self._read(self._writes)

    @staticmethod
    def _read(group: int) -> list[Event]:
        events = []
        # Not until the queue is empty, which it may never be on a busy node.
        for _ in range(1000):
            if not (batch := list(kernel.read_events(group))):
                break
            for mask, _, pid, raw in batch:
                found, at = {}, 0
                while at < len(raw):
                    kind, size, handle_size = struct.unpack_from("=BxH8xI", raw, at)
                    end = at + 20 + handle_size
                    found[kind] = raw[at + 12 : end], os.fsdecode(raw[end : at + size].partition(b"\0")[0])
                    at += size
                slot, child = found.get(_OLD if mask & RENAME else _DIRECTORY_AND_NAME), found.get(_CHILD)
                events.append(Event(mask, pid, slot, found.get(_NEW), child[0] if child else b""))
        return events


class Inotify:
    says_who = sees_all = False

    def __init__(self) -> None:
        self.fd, self._writes = libc.inotify(), libc.inotify()
        self._directories: dict[int, bytes] = {}

    def watch(self, directory: int) -> bytes:
        path = f"/proc/self/fd/{directory}"
        name = b"%d" % libc.watch_with_inotify(self.fd, path, _INOTIFY)
        self._directories[libc.watch_with_inotify(self._writes, path, MODIFY)] = name
        return name

    def ignore(self, directory: int) -> None:
        """Nothing outside the volume is watched."""

    def changes(self) -> list[Event]:
        events: list[Event] = []
        renames: dict[int, int] = {}
        for watch, mask, cookie, name in self._read(self.fd):
            slot, rename = (b"%d" % watch, name or "."), RENAME | mask & ON_DIRECTORY
            if mask & MOVED_FROM:
                renames[cookie] = len(events)
                events.append(Event(rename, None, slot))
            elif mask & MOVED_TO and cookie in renames:
                events[renames[cookie]] = events[renames[cookie]]._replace(to=slot)
            else:
                events.append(Event(rename, None, None, slot) if mask & MOVED_TO else Event(mask, None, slot))
        return events

    def writes(self) -> list[Event]:
        found = {(self._directories.get(watch, b""), name) for watch, _, _, name in self._read(self._writes)}
        return [Event(MODIFY, None, slot) for slot in found]

    @staticmethod
    def _read(group: int) -> list[tuple[int, int, int, str]]:
        events = []
        with contextlib.suppress(BlockingIOError):
            for _ in range(1000):
                raw, at = os.read(group, 1 << 16), 0
                while at < len(raw):
                    watch, mask, cookie, size = struct.unpack_from("=iIII", raw, at)
                    name = os.fsdecode(raw[at + 16 : at + 16 + size].rstrip(b"\0"))
                    events.append((watch, mask, cookie, name))
                    at += 16 + size
        return events


def listen(volume: Folder, *, is_remote: bool, is_file: bool) -> Fanotify | Inotify:
    try:
        found = Fanotify(volume)
    except OSError:
        return Inotify()
    if not (is_remote or is_file):
        found.try_whole_file_system(volume)
    return found
