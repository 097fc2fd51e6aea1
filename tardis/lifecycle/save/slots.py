"""The node's limit on checkpoints that are under way at once, whatever triggered them."""

from __future__ import annotations

import contextlib
import math
import os
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from tardis import files
from tardis.errors import CheckpointError, TardisError
from tardis.linux import worker
from tardis.linux.process import Deadline
from tardis.node.context import Node
from tardis.store.model import Location

# If no checkpoint has got on for this long, those under way may be stuck on a store that has stalled.
# Each store then gets one slot more.
_STUCK = 10
_POLL = 0.05


def limit(node: Node) -> int:
    return node.concurrent_checkpoints or min(max((os.cpu_count() or 0) // 2, 2), 8)


@contextlib.contextmanager
def held(
    store: Location, deadline: Deadline, node: Node, *, urgent: bool, check: Callable[[], object]
) -> Iterator[None]:
    """Wait for a slot, calling `check` meanwhile. Unless it is `urgent`, one is left for others."""
    directory = node.state_dir / "locks"
    slots = [directory / f"slot-{number}" for number in range(limit(node))]
    spare = directory / f"slot-spare-{zlib.crc32(os.fsencode(store)) % 64}"
    ours, waited = slots if urgent else slots[:-1] or slots, Deadline(_STUCK)
    with contextlib.ExitStack() as stack:
        while not any(_take(slot, stack) for slot in ours):
            if not waited.left and time.time() - max(map(_got_on_at, slots)) > _STUCK and _take(spare, stack):
                break
            if not deadline.left:
                message = f"other checkpoints kept this node busy for {deadline.seconds:.0f}s"
                raise CheckpointError(message, hint="Raise concurrent_checkpoints", reason="timeout")
            time.sleep(_POLL)
            check()
        yield


def _take(slot: Path, stack: contextlib.ExitStack) -> bool:
    with contextlib.suppress(TardisError):
        stack.enter_context(files.locked(slot, 0, TardisError("the slot is taken")))
        _note_progress_in(slot, stack)
        return True
    return False


def _note_progress_in(slot: Path, stack: contextlib.ExitStack) -> None:
    """Its time shows when this process or one of its workers last got on."""
    noted = -math.inf

    def note() -> None:
        nonlocal noted
        if time.monotonic() - noted > 1:
            noted = time.monotonic()
            with contextlib.suppress(OSError):
                os.utime(slot)

    note()
    worker.on_pulse(note)
    stack.callback(worker.on_pulse, None)


def _got_on_at(slot: Path) -> float:
    return slot.stat().st_mtime if slot.exists() else 0
