"""Whether, and after what pause, a last checkpoint that failed is tried again."""

from __future__ import annotations

import re

from tardis.errors import reason_of
from tardis.lifecycle.request import FencedError
from tardis.process import Deadline

_CAN_PASS = (
    *("connection_busy", "freeze_timeout", "killed", "disk_full", "io_error", "read_only"),
    *("storage_missing", "storage_stalled", "storage_unavailable"),
)
# These may be a race with the job. If the same thing is said twice, they are not.
_UNEXPLAINED = "criu_failed", "runc_failed"
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 3


class Retries:
    def __init__(self, deadline: Deadline) -> None:
        self._deadline = deadline
        self._pause = _FIRST_PAUSE
        self._said: set[str] = set()

    def pause_after(self, error: Exception) -> float | None:
        """None if `error` is to be the last word."""
        reason, said = reason_of(error), re.sub(r"[0-9a-f]*[0-9][0-9a-f]*", "", str(error))
        is_new = reason in _UNEXPLAINED and said not in self._said
        self._said.add(said)
        pause, self._pause = self._pause, min(self._pause * 2, _LONGEST_PAUSE)
        can_pass = reason in _CAN_PASS or isinstance(error, FencedError) or is_new
        # A try that has no time to succeed would only hide the cause behind its own timeout.
        return pause if can_pass and self._deadline.left > pause + 1 else None
