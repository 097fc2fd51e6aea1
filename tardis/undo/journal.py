"""The undo record as it is stored: a chain of journals, and the links and copies that they name.

A journal begins at each checkpoint and each restore. Its first line is a clock that is rewritten in place,
its second a header, and each further line an entry. docs/internals/undo.md has the format.
"""

from __future__ import annotations

import contextlib
import json
import os
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from tardis import records
from tardis.errors import Reason, RestoreError
from tardis.records import stored
from tardis.undo.folder import Folder
from tardis.undo.place import Site

Entry = Sequence[Any]
FILES, UNDONE = "files", "undone-"
# A watcher with nothing to write rewrites the clock this often.
HEARTBEAT = 1.0
_VERSION = 1
_SUFFIX, _CLOCK = ".journal", b"%020.6f %020.6f\n"


@stored("version job previous checkpoints")
class Header(NamedTuple):
    version: int
    job: str
    # The journal whose changes come before this one's, or 0. One that a restore has undone is skipped.
    previous: int
    # The volume was as these checkpoints have it when this journal began.
    checkpoints: tuple[str, ...]


class Journal(NamedTuple):
    number: int
    header: Header
    # By the file system's clock: all that happened until then is in the entries, and the watcher still lived.
    complete_until: float
    alive_at: float
    entries: list[Entry]

    @property
    def is_closed(self) -> bool:
        return ["end"] in self.entries[-1:]


class UndoRecord:
    def __init__(self, place: Site) -> None:
        self.place = place
        self._folder: Folder | None = None

    def exists(self) -> bool:
        return bool(self._open(make=False))

    @property
    def is_open(self) -> bool:
        """Like `exists`, as far as this process has seen."""
        return bool(self._folder)

    @property
    def folder(self) -> Folder:
        """Makes it if need be."""
        folder = self._open(make=True)
        assert folder
        return folder

    def numbers(self) -> list[int]:
        names = self.folder.names() if self.exists() else []
        return sorted(int(name.removesuffix(_SUFFIX)) for name in names if name.endswith(_SUFFIX))

    def read(self, number: int) -> Journal:
        destination = self.place.volume.destination
        try:
            # The last line may have been cut short.
            clock, header, *lines = self.folder.read(f"{number}{_SUFFIX}").split(b"\n")[:-1]
            if (fields := json.loads(header))["version"] > _VERSION:
                message = f"a later version of Tardis wrote the undo record of {destination}"
                raise RestoreError(message, reason=Reason.NEWER_FORMAT)
            entries = json.loads(b"[%s]" % b",".join(lines))
            complete_until, alive_at = map(float, clock.split())
            return Journal(number, records.load(Header, fields), complete_until, alive_at, entries)
        except (ValueError, KeyError, TypeError):
            message = f"the undo record of {destination} is damaged"
            raise RestoreError(message, reason="file_changed") from None

    def chain(self) -> Iterator[Journal]:
        """Newest first, as far as they are kept."""
        numbers = self.numbers()
        number = max(numbers, default=0)
        while number in numbers:
            numbers.remove(number)
            yield (journal := self.read(number))
            number = journal.header.previous

    def next_number(self) -> int:
        return max(self.numbers(), default=0) + 1

    def begin(
        self, previous: int, checkpoints: Sequence[str], entries: Sequence[Entry], now: float
    ) -> JournalWriter:
        number = self.next_number()
        header = Header(_VERSION, self.place.volume.job, previous, (*checkpoints,))
        text = _CLOCK % (now, now) + _lines([records.dump(header), *entries])
        self.folder.sync(FILES)
        self.folder.put(name := f"{number}{_SUFFIX}", text)
        with self.folder.opened(name, os.O_WRONLY) as fd:
            return JournalWriter(number, os.dup(fd), len(text), now)

    def break_off(self, why: str) -> None:
        """Say that the job has gone on unwatched, so that no checkpoint until now is restored."""
        try:
            self.begin(self.next_number() - 1, (), [["broken", "", why], ["end"]], time.time()).close()
        except OSError:
            # This needs no room.
            if not (numbers := self.numbers()):
                raise
            for number in numbers:
                self.drop(number)

    def drop(self, number: int) -> None:
        self.folder.remove(f"{number}{_SUFFIX}")

    def removing(self) -> Iterator[None]:
        """Remove all of it, one name for each step. The first step already ends its use."""
        if home := self.place.open_home():
            if home.stat(self.place.name):
                home.rename(self.place.name, home, f"{self.place.name}.{os.urandom(4).hex()}.trash")
            yield
            for name in (each for each in home.names() if each.endswith(".trash")):
                yield from home.removing(name)
            home.close()
            self.place.remove_home()

    def removing_neighbours(self, unused_since: float) -> Iterator[None]:
        """Other jobs' records on this file system whose checkpoints have expired."""
        if home := self.place.open_home():
            with contextlib.closing(home):
                for name in home.names():
                    journals = [f"{name}/{each}" for each in home.names(name) if each.endswith(_SUFFIX)]
                    times = [found.st_mtime for path in (name, *journals) if (found := home.stat(path))]
                    if name != self.place.name and max(times, default=unused_since) < unused_since:
                        yield from home.removing(name)
                    yield

    def _open(self, *, make: bool) -> Folder | None:
        if not self._folder and (home := self.place.open_home(make=make)):
            if make:
                home.make(self.place.name)
                home.make(f"{self.place.name}/{FILES}")
                home.sync()
            if home.stat(f"{self.place.name}/{FILES}"):
                self._folder = home.folder(self.place.name)
            home.close()
        return self._folder


class JournalWriter:
    def __init__(self, number: int, fd: int, size: int, now: float) -> None:
        self.number, self.size, self._fd = number, size, fd
        self._complete_until, self._lock = now, threading.Lock()

    def write(self, entries: Sequence[Entry], complete_until: float | None, now: float) -> None:
        """Durably. The clock may reach the disk before the entries, so it is one write behind them."""
        with self._lock:
            text = _lines(entries)
            if os.pwrite(self._fd, text, self.size) < len(text):
                raise OSError("the volume is full")
            self.size += len(text)
            if complete_until and not entries:
                self._complete_until = complete_until
            os.pwrite(self._fd, _CLOCK % (self._complete_until, now), 0)
            os.fdatasync(self._fd)
            self._complete_until = complete_until or self._complete_until

    def close(self) -> None:
        with self._lock:
            os.close(self._fd)
            self._fd = -1


def _lines(values: Sequence[object]) -> bytes:
    return "".join(json.dumps(each, separators=(",", ":")) + "\n" for each in values).encode()
