"""The job's opens, each held until the watcher has done what it needs.

A network file system holds an open while it has the file's directory locked. A watcher that looks into that
directory meanwhile would wait for ever, and the job with it. So there a second thread lets opens go when the
watcher gets nowhere, and the watcher catches up afterwards.
"""

from __future__ import annotations

import contextlib
import os
import re
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

from tardis.undo import holdings, kernel
from tardis.undo.folder import unless_gone
from tardis.undo.names import Event
from tardis.undo.tracker import Tracker

WRITING = os.O_ACCMODE | os.O_CREAT | os.O_TRUNC
# For how long the watcher may get nowhere before an open goes on that destroys nothing, and one that does.
_SHORT, _LONG = 0.02, 10
# These refuse a file that has a second link, unless they are to leave it in place.
_COMPRESSOR = re.compile(rb"(.*/)?(gzip|gunzip|pigz|unpigz|bzip2|bunzip2|[lp]bzip2|xz|unxz|lzma|unlzma)")
_LEAVES_IT = re.compile(rb"-[A-Za-z0-9]*[cktl][A-Za-z0-9]*|--(stdout|to-stdout|keep|test|list)")


class Open:
    """`target` is the file's path in the container."""

    __slots__ = "earlier", "fd", "flags", "found", "is_let_go", "target", "thread"

    def __init__(self, fd: int, thread: int) -> None:
        self.fd, self.thread = fd, thread
        self.target, self.found = os.readlink(f"/proc/self/fd/{fd}"), os.fstat(fd)
        self.flags = holdings.flags_of_open(thread)
        # The second thread has answered it, and these changes came before it.
        self.is_let_go = False
        self.earlier: list[Event] = []

    @property
    def destroys(self) -> bool:
        overwrites = self.flags & os.O_TRUNC or (self.flags & os.O_ACCMODE and not self.flags & os.O_APPEND)
        return bool(overwrites and self.found.st_size)

    @property
    def is_compressing(self) -> bool:
        with contextlib.suppress(OSError):
            program, *arguments = Path(f"/proc/{self.thread}/cmdline").read_bytes().split(b"\0")
            return bool(_COMPRESSOR.fullmatch(program)) and not any(map(_LEAVES_IT.fullmatch, arguments))
        return False


class Opens:
    def __init__(self, group: int, tracker: Tracker, in_volume: Callable[[str], str | None]) -> None:
        self.group, self._tracker, self._in_volume = group, tracker, in_volume
        # In the order in which they came: those that the watcher has yet to see to, and has yet to answer.
        self.waiting: deque[Open] = deque()
        self._held: list[Open] = []
        self._lock, self.is_working = threading.Lock(), threading.Event()
        if tracker.place.is_remote:
            threading.Thread(target=self._stand_by, daemon=True).start()

    def read(self) -> None:
        # An open of a file that has just been removed fails with or without us.
        with self._lock, unless_gone():
            for _, fd, thread, _ in kernel.read_events(self.group):
                try:
                    self._held.append(event := Open(fd, thread))
                    self.waiting.append(event)
                except OSError:
                    os.close(fd)
                    kernel.allow(self.group, fd)

    def allow(self, event: Open) -> None:
        with self._lock:
            self._allow(event)

    def done(self) -> None:
        """The watcher has seen to the first of `waiting`."""
        with self._lock:
            self.waiting.popleft()

    def changes(self) -> list[Event]:
        """The events about names, but none from after an open that the watcher has yet to see to."""
        with self._lock:
            if not (let_go := next((each for each in self.waiting if each.is_let_go), None)):
                return self._tracker.names.changes()
            events, let_go.earlier = let_go.earlier, []
            return events

    def locked(self) -> set[str]:
        """Directories of the volume that are likely to be locked by an open."""
        creating = (each for each in self._held if self._tracker.place.is_remote and each.flags & os.O_CREAT)
        return {(self._in_volume(each.target) or "").rpartition("/")[0] for each in creating}

    def _allow(self, event: Open) -> None:
        if event in self._held:
            self._held.remove(event)
            # NFS renames a file that is removed while anybody has it open.
            os.close(event.fd)
            kernel.allow(self.group, event.fd)

    def _stand_by(self) -> None:
        while self.is_working.wait():
            time.sleep(_SHORT)
            if self.is_working.is_set() and (stuck := time.monotonic() - self._tracker.got_on_at) > _SHORT:
                try:
                    self._let_go(all_of_them=stuck > _LONG)
                except OSError:
                    os._exit(1)  # The guard says that the record is incomplete.

    def _let_go(self, *, all_of_them: bool) -> None:
        self.read()
        with self._lock:
            for event in list(self._held):
                if not all_of_them and (event.destroys or event.is_compressing):
                    continue
                event.is_let_go = True
                if event in self.waiting:
                    event.earlier = self._tracker.names.changes()
                if event.flags & WRITING and (writer := self._tracker.writer):
                    entry = "unsure", self._in_volume(event.target) or "", id(event)
                    writer.write([entry], None, self._tracker.now())
                self._allow(event)
