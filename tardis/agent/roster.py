"""The agent's view of the node's containers. A record is read again only when its file has changed."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

from tardis.node.record import Record
from tardis.node.state import State


class Roster:
    def __init__(self, source: State) -> None:
        self._state = source
        self._known: dict[str, tuple[object, Record]] = {}
        self.records: list[Record] = []

    def refresh(self) -> list[Record]:
        known: dict[str, tuple[object, Record]] = {}
        for path in self._state.record_files():
            stamp, record = self._known.get(path, (None, None))
            now = record and _stamp(record.container.marker, path)
            if not record or not now or stamp != now:
                stamp, record = now, self._state.find(path)
            if record:
                known[path] = stamp, record
        self._known, self.records = known, [record for _, record in known.values()]
        return self.records


def _stamp(marker: Path, record_file: str) -> tuple[int, int] | None:
    for path in marker, record_file:
        with contextlib.suppress(OSError):
            found = os.stat(path)
            return found.st_ino, found.st_mtime_ns
    return None
