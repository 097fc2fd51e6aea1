"""Reading frames for a job that runs: those that it waits for at once, and all others behind them."""

from __future__ import annotations

import os
import time
from collections import deque
from collections.abc import Callable, Collection
from concurrent.futures import Future, ThreadPoolExecutor

from tardis import log
from tardis.checkpoint.keys import Key
from tardis.checkpoint.packs import unpacking
from tardis.checkpoint.packs.index import Index
from tardis.errors import RestoreError, TardisError, reason_of
from tardis.store.blobs import Blobs

# This bounds the memory of a read whose frames are highly compressed.
_MOST_FRAMES = 6
_DEMANDS = 16
# A frame that is bad so many times in a row was not spoilt on its way.
_TRIES = 3
_LONGEST_PAUSE = 5


class FrameReader:
    """For one thread, which calls `collect` whenever `fd` is readable."""

    def __init__(self, index: Index, numbers: Collection[int], blobs: Blobs, key: Key | None) -> None:
        self._index, self._blobs, self._key = index, blobs, key
        self._reads = list(unpacking.reads(index, numbers, blobs, _MOST_FRAMES))
        self._read_of = {number: at for at, read in enumerate(self._reads) for number, _ in read}
        self._untaken, self._next = bytearray(len(self._reads)), 0
        self._most = unpacking.readers(blobs)
        self._behind, self._ahead = ThreadPoolExecutor(self._most), ThreadPoolExecutor(_DEMANDS)
        # The job's first faults come at once, so few reads are in their way to begin with.
        self._started = self._ended = 0
        self._under_way: set[int] = set()
        self._done = deque[tuple[bool, Future[dict[int, bytes]]]]()
        self._is_stuck = False
        self.fd = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        # Frames that have been checked, by number. Whoever has used one removes it.
        self.arrived: dict[int, bytes] = {}
        self.bytes = 0

    def demand(self, number: int) -> None:
        """The job tends to want next what follows."""
        self._next = self._read_of[number]
        if number not in self._under_way and number not in self.arrived:
            self._start([(number, self._index.frames[number])], is_behind=False)

    def go_on(self, is_needed: Callable[[int], bool]) -> None:
        """Start as many reads as the store can do with."""
        if not (self._under_way or self.arrived or 1 in self._untaken):
            self._untaken = bytearray(b"\1") * len(self._reads)
        room = min(1 + self._ended // 2, self._most)
        while self._started - self._ended < room and len(self.arrived) < self._most * _MOST_FRAMES:
            if (at := self._untaken.find(1, self._next)) < 0 and (at := self._untaken.find(1)) < 0:
                return
            self._untaken[at], self._next = 0, at
            coming = (each for each in self._reads[at] if each[0] not in self._under_way)
            if read := [each for each in coming if each[0] not in self.arrived and is_needed(each[0])]:
                self._started += 1
                self._start(read, is_behind=True)

    def collect(self) -> None:
        """Raises RestoreError if a frame is damaged."""
        os.eventfd_read(self.fd)
        while self._done:
            is_behind, done = self._done.popleft()
            self._ended += is_behind
            self.arrived |= (frames := done.result())
            self._under_way -= frames.keys()
            self.bytes += sum(self._index.frames[number].size for number in frames)

    def _start(self, read: unpacking.Read, *, is_behind: bool) -> None:
        def report(done: Future[dict[int, bytes]]) -> None:
            self._done.append((is_behind, done))
            os.eventfd_write(self.fd, 1)

        self._under_way.update(number for number, _ in read)
        (self._behind if is_behind else self._ahead).submit(self._keep_trying, read).add_done_callback(report)

    def _keep_trying(self, read: unpacking.Read) -> dict[int, bytes]:
        """A job waits for a store that fails, as it would for a disk."""
        tries, pause = 0, 0.1
        while True:
            try:
                raw = unpacking.fetch(read, self._blobs, uncached=tries > 0)
                frames = {number: _whole(data) for number, data in unpacking.decode(read, raw, self._key)}
            except RestoreError:
                if (tries := tries + 1) == _TRIES:
                    raise
            except (TardisError, OSError) as error:
                if not self._is_stuck:
                    self._is_stuck = True
                    message = f"the job waits for memory that cannot be fetched just now: {error}"
                    log.warning("restore.fetch_waiting", message, reason=reason_of(error))
            else:
                return frames
            time.sleep(pause := min(2 * pause, _LONGEST_PAUSE))


def _whole(data: memoryview) -> bytes:
    """Only bytes tell their address."""
    return data.obj if isinstance(data.obj, bytes) and len(data.obj) == len(data) else bytes(data)
