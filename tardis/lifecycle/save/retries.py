"""Whether, and after what pause, a checkpoint that failed is tried again."""

from __future__ import annotations

import re

from tardis.checkpoint.findings import ObstacleError
from tardis.criu import explain
from tardis.errors import Reason, reason_of
from tardis.lifecycle.save.request import FencedError
from tardis.linux.process import Deadline

_CAN_PASS = (
    Reason.BUCKET_DENIED,
    Reason.CONNECTION_BUSY,
    Reason.FREEZE_TIMEOUT,
    Reason.GPU_BUSY,
    Reason.GPU_FAILED,
    Reason.KILLED,
    Reason.LISTING_UNFINISHED,
    Reason.MEMBER_ABSENT,
    Reason.MEMBER_ENDED,
    Reason.DAMAGED,
    Reason.DISK_FULL,
    Reason.IO_ERROR,
    Reason.READ_ONLY,
    Reason.STORAGE_MISSING,
    Reason.STORAGE_STALLED,
    Reason.STORAGE_UNAVAILABLE,
)
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 3
# Any checkpoint is tried this often more if the job was in a state that is usually over at once.
_MOMENTS = 3
# An exec'd process is outside the job's tree until its keeper has been adopted.
_BRIEF = Reason.CONNECTION_BUSY, Reason.EXEC_PROCESSES


class Retries:
    def __init__(self, deadline: Deadline) -> None:
        self._deadline = deadline
        self._pause = _FIRST_PAUSE
        self._said: set[str] = set()
        self._moments = _MOMENTS

    def pause_after(self, error: Exception) -> float | None:
        """None if `error` is to be the last word."""
        reason, said = reason_of(error), re.sub(r"[0-9a-f]*[0-9][0-9a-f]*", "", str(error))
        # What has no explanation may be a race with the job. If the same thing is said twice, it is not.
        is_new = reason in explain.UNEXPLAINED and said not in self._said
        self._said.add(said)
        pause, self._pause = self._pause, min(self._pause * 2, _LONGEST_PAUSE)
        is_brief = reason in _BRIEF or (isinstance(error, ObstacleError) and error.may_pass)
        if is_brief and self._moments:
            self._moments -= 1
            return pause
        can_pass = reason in _CAN_PASS or isinstance(error, FencedError) or is_new
        # A try that has no time to succeed would only hide the cause behind its own timeout.
        return pause if can_pass and self._deadline.left > pause + 1 else None
