"""Freezing a container at a moment at which CRIU can stop its processes.

A thread in vfork cannot be stopped until its child has called exec, and CRIU has stopped that child too. It
would wait ten seconds and fail. A job that starts commands without a pause is in vfork half of the time.
"""

from __future__ import annotations

import contextlib
import os
import time

from tardis import libc, process
from tardis.process import Deadline
from tardis.runc.status import Status

_PATIENCE = 5


def outside_vfork(running: Status, timeout: float) -> None:
    """Leave the container frozen. If no good moment comes, CRIU gets to try and to say what is wrong."""
    deadline, wait = Deadline(min(timeout, _PATIENCE)), 0.05
    while running.can_freeze():
        running.freeze()
        if not process.wait_until(running.frozen, min(wait, deadline.left)):
            # Under cgroup v1 a freeze can get stuck, and only starting it again helps.
            wait *= 2
        elif not any(map(_is_vforked, running.pids())):
            return
        if not deadline.left:
            return
        running.thaw()
        # Not a fixed time, which could fall in step with the job.
        time.sleep(0.0005 + os.urandom(1)[0] / 100_000)


def _is_vforked(pid: int) -> bool:
    with contextlib.suppress(OSError):
        if parent := process.parent_before_exec(pid):
            return libc.share_memory(pid, parent)
    return False
