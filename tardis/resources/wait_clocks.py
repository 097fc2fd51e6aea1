"""When a sleeping thread's time is up. No system call tells, so it is worked out from what /proc shows.

Where the evidence allows several answers, the latest is taken: a wait may end late, and never early.
"""

from __future__ import annotations

import contextlib
import math
import os
import re
import threading
import time
from collections.abc import Iterable, Mapping
from pathlib import Path

from tardis import process

# A clock's distance from the monotonic one, or a timer that wakes a thread and the earliest time for that.
_TIMERS = re.compile(r"\.offset: +(-?\d+)|(<\w+>), hrtimer_wakeup,.*\n # expires at (\d+)-")
_LAST_RAN = re.compile(r"^se\.exec_start *: *([\d.]+)", re.MULTILINE)
# A timer counts from a moment a little after its call began.
_TOLERANCE = 0.001


def timers() -> set[tuple[float, str]]:
    """For each thread of the machine that is in a timed wait: its deadline, and a name for its timer.

    Nothing says whose a timer is. It leaves the list when its thread is interrupted.
    """
    found, offset = set(), 0
    with contextlib.suppress(OSError):
        for clock, name, expires in _TIMERS.findall(Path("/proc/timer_list").read_text()):
            if clock:
                offset = int(clock)
            else:
                found.add(((int(expires) - offset) / 1e9, name))
    return found


def deadline_among(gone: Iterable[tuple[float, str]], began_by: float, span: float) -> float:
    """The deadline of a wait whose timer is one of those that are `gone`."""
    latest = began_by + span
    return max((at for at, _ in gone if at <= latest + _TOLERANCE), default=latest)


def last_ran(thread: int) -> float:
    """By the scheduler's clock of some CPU. A socket's timeout has no timer in the list, so this must do."""
    return float(found[1]) / 1000 if (found := _LAST_RAN.search(process.read(thread, "sched"))) else math.nan


def scheduler_clocks() -> dict[int, float]:
    """How far each CPU's is ahead of the monotonic clock. They differ by the time that was stolen."""
    allowed, found = os.sched_getaffinity(0), {}
    try:
        for cpu in allowed:
            with contextlib.suppress(OSError):
                os.sched_setaffinity(0, {cpu})
                os.sched_yield()
                found[cpu] = last_ran(threading.get_native_id()) - time.monotonic()
    finally:
        os.sched_setaffinity(0, allowed)
    return found


def deadline_since(ran: float, began_by: float, span: float, clocks: Mapping[int, float]) -> float:
    """The deadline of a wait whose thread last `ran` at that time, on a CPU that is not known."""
    starts = (ran - ahead for ahead in clocks.values())
    return max((at for at in starts if began_by - span <= at <= began_by), default=began_by) + span
