"""How much of a job's memory a checkpoint has dumped, and whether another checkpoint waits for it."""

from __future__ import annotations

import contextlib
from pathlib import Path

from tardis import files
from tardis.node.record import Record
from tardis.node.state import State

_FILE, _HURRY = "bytes-received", "hurry"


def note_received(scratch: Path, total: int) -> None:
    """For memory that no file of pages shows, since it is sent ahead or CRIU sends it down a socket."""
    with contextlib.suppress(OSError):
        files.write_atomic(scratch / _FILE, b"%d" % total, durable=False)


def dumped(record: Record, state: State) -> int:
    """In bytes. 0 if that cannot be told just now."""
    current = state.refresh(record)
    if current and current.operation and current.operation.images:
        with contextlib.suppress(OSError, ValueError):
            if (received := state.scratch(record.container) / _FILE).exists():
                return int(received.read_text())
            return sum(each.stat().st_size for each in current.operation.images.glob("pages-*"))
    return 0


def ask_to_hurry(record: Record, state: State) -> bool:
    """Tell the checkpoint that is under way that a last one waits. False if it has cleared up already."""
    with contextlib.suppress(OSError):
        (state.scratch(record.container) / _HURRY).touch()
    return state.scratch(record.container).exists()


def is_asked_to_hurry(scratch: Path) -> bool:
    return (scratch / _HURRY).exists()
