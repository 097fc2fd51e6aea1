"""The system calls that a job's threads were waiting in when it was stopped, and the time that each had left.

CRIU is handed each thread in a state in which it makes its call again, from the start. That alone would keep
a job asleep for as long as checkpoints come. So `lifecycle/thaw.py` gives each call the time that it had.
"""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from tardis import files
from tardis.carry import details
from tardis.carry.base import Repair
from tardis.errors import Reason, RestoreError, TardisError
from tardis.linux import process
from tardis.node.context import Node
from tardis.records import stored

if TYPE_CHECKING:
    from tardis.carry.situation import Restoring
    from tardis.linux.survey import Survey
    from tardis.node.record import Record

_DETAILS = "waits"


@stored("thread call address result deadline blocked")
class Wait(NamedTuple):
    thread: int
    # The call's number, and the address that it returns to.
    call: int
    address: int
    # The kernel's code for how it was interrupted.
    result: int
    # On the node's monotonic clock. In a checkpoint, this and the thread's id are as the job sees them.
    deadline: float | None = None
    # Once the thread is back in a call that has forgotten its deadline: `process.times_blocked`.
    blocked: int | None = None


@stored("waits")
class Waits(NamedTuple):
    waits: tuple[Wait, ...]


class TimedWaits(Repair):
    def processes_made(self, restoring: Restoring, survey: Survey) -> None:
        then = details.read(restoring.images, _DETAILS, Waits) or Waits(())
        ids, ahead = survey.by_inner_pid if then.waits else {}, _clock_offset(survey.init)
        found = [_moved(each, ids[each.thread], -ahead) for each in then.waits if each.thread in ids]
        write(path(restoring.record, restoring.node), found)


def add_to_checkpoint(images: Path, pid: int, found: list[Wait]) -> None:
    if found:
        ahead = _clock_offset(pid)
        inside = (_moved(each, process.inner_pid(each.thread), ahead) for each in found)
        details.write(images, _DETAILS, Waits(tuple(inside)))


def _clock_offset(pid: int) -> float:
    """How far the job's monotonic clock is ahead of the node's. CRIU has it go on from where it stood."""
    with contextlib.suppress(FileNotFoundError):
        _, seconds, nanoseconds, *_ = Path(f"/proc/{pid}/timens_offsets").read_text().split()
        return int(seconds) + int(nanoseconds) / 1e9
    return 0


def _moved(wait: Wait, thread: int, seconds: float) -> Wait:
    deadline = None if wait.deadline is None else wait.deadline + seconds
    return wait._replace(thread=thread, deadline=deadline, blocked=None)


def path(record: Record, node: Node) -> Path:
    """Of the file that has a container's waits, until each has been put right."""
    return node.state.directory(record.container) / f"{_DETAILS}.json"


def read(file: Path) -> list[Wait]:
    with contextlib.suppress(RestoreError):
        return list((details.read(file.parent, _DETAILS, Waits) or Waits(())).waits)
    return []


def write(file: Path, found: list[Wait]) -> None:
    if found:
        details.write(file.parent, _DETAILS, Waits(tuple(found)))
    else:
        file.unlink(missing_ok=True)


def locked(file: Path) -> contextlib.AbstractContextManager[None]:
    """Held by whoever traces the container's threads for the sake of that file."""
    busy = TardisError("another process of Tardis's is tracing the job", reason=Reason.BUSY)
    return files.locked(file.with_suffix(".lock"), 20, busy)
