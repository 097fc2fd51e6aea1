"""How much of a job's memory a checkpoint has dumped, for another process that wants to know."""

from __future__ import annotations

import contextlib
from pathlib import Path

from tardis.node.record import Record
from tardis.node.state import State

_FILE = "bytes-received"


def note_received(scratch: Path, total: int) -> None:
    """For memory that CRIU sends down a socket, and that no file of pages therefore shows."""
    with contextlib.suppress(OSError):
        (scratch / _FILE).write_text(str(total))


def dumped(record: Record, state: State) -> int:
    """In bytes. 0 if that cannot be told just now."""
    current = state.refresh(record)
    if current and current.operation and current.operation.images:
        with contextlib.suppress(OSError, ValueError):
            if (received := state.scratch(record.container) / _FILE).exists():
                return int(received.read_text())
            return sum(each.stat().st_size for each in current.operation.images.glob("pages-*"))
    return 0
