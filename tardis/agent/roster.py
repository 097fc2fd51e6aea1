"""The agent's view of the node's containers. A record is read again only when its file has changed."""

from __future__ import annotations

import os
from pathlib import Path

from tardis import state
from tardis.state import Record, State


class Roster:
    def __init__(self, source: State) -> None:
        self._state = source
        self._known: dict[str, tuple[object, Record]] = {}
        self.records: list[Record] = []

    def refresh(self) -> list[Record]:
        known: dict[str, tuple[object, Record]] = {}
        for path in self._state.record_files():
            stamp, record = self._known.get(path, (None, None))
            try:
                found = os.stat(path)
                if not record or stamp != (found.st_ino, found.st_mtime_ns):
                    stamp, record = (found.st_ino, found.st_mtime_ns), state.read(Path(path))
            except (OSError, ValueError):
                # The marker stands in for a damaged record.
                stamp, record = None, record and self._state.load(record.container, quietly=True)
            if record:
                known[path] = stamp, record
        self._known, self.records = known, [record for _, record in known.values()]
        return self.records
