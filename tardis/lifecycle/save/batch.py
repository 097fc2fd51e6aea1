"""Checkpointing several containers, so that as many as possible are done by a deadline."""

from __future__ import annotations

import json
import subprocess
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from tardis.errors import Reason
from tardis.lifecycle import task
from tardis.lifecycle.save import progress, take
from tardis.lifecycle.save.request import Request
from tardis.linux.process import Deadline
from tardis.node.context import Node
from tardis.node.record import Record, Trigger
from tardis.node.state import State

# One keeps the disk busy while the other waits for CRIU. More would only delay the first to finish.
_AT_ONCE = 2
# One that is stuck, on its store say, stops counting after this long.
_STUCK = 10


@dataclass
class Member:
    """One container of a batch, and how its checkpoint has gone."""

    record: Record
    # Roughly how many bytes of memory there are to save.
    expected: int
    child: subprocess.Popen[bytes] | None = None
    dumped: int = 0
    moved_at: float = 0
    outcome: dict[str, Any] = field(default_factory=dict)

    @property
    def succeeded(self) -> bool:
        return "checkpoint" in self.outcome

    @property
    def had_ended(self) -> bool:
        """By itself, or by the checkpoint that a stop signal took."""
        return self.outcome.get("reason") == Reason.NOT_RUNNING


def smallest_first(records: Iterable[Record]) -> list[Member]:
    entries = [Member(record, running.memory()) for record in records if (running := record.status())]
    return sorted(entries, key=lambda entry: entry.expected)


def run(
    entries: list[Member],
    state: State,
    trigger: Trigger,
    timeout: float,
    leave_running: bool,
    changed: Callable[[Member], None],
    retry_until: Deadline | None = None,
    give_up: Callable[[], bool] = lambda: False,
) -> None:
    """Fill in each entry's outcome. `changed` hears of progress, and last of the outcome.

    Once `give_up` is true, no more are started.
    """
    waiting, active = list(entries), list[Member]()
    at_once = Node.load().concurrent_checkpoints or _AT_ONCE
    while waiting or active:
        now, waiting = time.monotonic(), [] if give_up() else waiting
        if waiting and sum(now - entry.moved_at < _STUCK for entry in active) < at_once:
            active.append(entry := waiting.pop(0))
            arguments = [trigger, timeout, leave_running, *([retry_until.left] if retry_until else [])]
            entry.child = task.start(entry.record, "checkpoint", *arguments, own_call_id=False)
            entry.moved_at = now
            continue
        time.sleep(0.02)
        # Their own turns come later, and until then their timed checkpoints would slow the others down.
        for entry in waiting if Request(trigger, timeout).is_last else ():
            if entry.record.options.checkpoint_interval or entry.record.operation:
                take.hurry_timed(state.latest(entry.record), state)
        for entry in list(active):
            if entry.child and entry.child.poll() is not None:
                entry.outcome = _outcome(entry.child)
                active.remove(entry)
                changed(entry)
            elif (dumped := progress.dumped(entry.record, state)) > entry.dumped:
                entry.dumped, entry.moved_at = dumped, now
                changed(entry)


def _outcome(child: subprocess.Popen[bytes]) -> dict[str, Any]:
    try:
        return dict(json.loads(child.communicate()[0]))
    except ValueError:
        return {"error": f"its process ended with status {child.returncode}", "reason": Reason.KILLED}
