"""The end of a writable layer's fetch, which goes on while runc starts and the layer is unpacked."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tardis import units
from tardis.checkpoint.keys import Key
from tardis.checkpoint.packs import unpacking
from tardis.checkpoint.packs.frames import PAGE
from tardis.checkpoint.packs.unpacking import Progress, Read, Target
from tardis.layer import arriving
from tardis.store.blobs import Blobs

_WORTHWHILE = 16 * units.MIB
# Seconds. A create that the engine ends before runc starts costs nothing, so a long fetch comes first.
_OVERLAP = 10


class Layer(NamedTuple):
    """The section that has the layer's archive, which is its only file."""

    target: Target
    archive: Path

    def fetch_most(self, key: Key | None, blobs: Blobs, progress: Progress, rate: float) -> bool:
        """False if `fetch_rest` has to follow. `rate` is a low guess of the store's bytes a second."""
        began, first = time.monotonic(), None
        for left in self._fetch(key, blobs, progress):
            first = first or left
            rate = max(rate, (first - left) / (time.monotonic() - began))
            if _WORTHWHILE <= left <= rate * _OVERLAP:
                return False
        return True

    def fetch_rest(self, key: Key | None, blobs: Blobs, progress: Progress) -> None:
        for _ in self._fetch(key, blobs, progress):
            pass

    def _fetch(self, key: Key | None, blobs: Blobs, progress: Progress) -> Iterator[int]:
        """From its start to its end. Yields how many stored bytes are left, before each read."""
        reads = sorted(self.target.reads(blobs, progress), key=self._first_page)
        left = sum(frame.size for read in reads for _, frame in read)
        written = unpacking.write_reads(((self.target, read) for read in reads), key, blobs, progress)
        try:
            for read in reads:
                with unpacking.writing_to(self.archive.parent):
                    arriving.announce(self.archive, self._first_page(read) * PAGE)
                yield left
                next(written)
                left -= sum(frame.size for _, frame in read)
        finally:
            written.close()
        arriving.announce(self.archive, None)

    def _first_page(self, read: Read) -> int:
        return min(self.target.rows[number][0] for number, _ in read)
