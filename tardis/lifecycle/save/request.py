"""What is asked of a checkpoint, and whether the container is in a state to give one."""

from __future__ import annotations

import time
from dataclasses import dataclass

from tardis.errors import CheckpointError, Reason
from tardis.node.record import Record, Trigger
from tardis.runc.argv import Invocation
from tardis.runc.status import Status


@dataclass(frozen=True)
class Request:
    trigger: Trigger
    timeout: float
    leave_running: bool = False
    # The engine's own call, if that is the trigger.
    call: Invocation | None = None
    # For how long a last checkpoint is tried again, if not for stop_timeout.
    retry_for: float | None = None
    # The round of the container's group that this answers, if another member has asked for it.
    round: str | None = None

    @property
    def is_last(self) -> bool:
        """The job will get no other chance."""
        return self.trigger in (Trigger.STOP, Trigger.NOTICE, Trigger.SHUTDOWN)


class FreezeClock:
    """Times the freeze of one try. One that was never stopped, as after a failed dump, counts until now."""

    def __init__(self) -> None:
        self._began: float | None = None
        self._ended: float | None = None

    def start(self) -> None:
        self._began = self._began or time.monotonic()

    def stop(self) -> None:
        self._ended = time.monotonic()

    @property
    def has_started(self) -> bool:
        return self._began is not None

    @property
    def seconds(self) -> float:
        return 0 if self._began is None else (self._ended or time.monotonic()) - self._began


class FencedError(CheckpointError):
    reason = "claim_lost"


def checkpointable(record: Record) -> Status:
    if not (running := record.status()) or running.waits_for_start:
        raise not_running(record)
    if record.fenced:
        raise FencedError("the container is frozen until its claim can be renewed")
    return running


def not_running(record: Record) -> CheckpointError:
    return CheckpointError(f"the container {record.container} is not running", reason=Reason.NOT_RUNNING)
