"""When a sleeping thread's time is up. No system call tells, so it is worked out from what /proc shows.

Where the evidence allows several answers, the latest is taken: late does less harm than early.
"""

from __future__ import annotations

import contextlib
import math
import os
import re
import threading
import time
from collections.abc import Iterable
from pathlib import Path

from tardis.linux import process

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


def deadline_of_socket(thread: int, span: float) -> float:
    """A socket's timeout has no timer in the list. So it is counted from when its thread last ran.

    Each CPU has a clock of its own for that, which leaves out the time that was stolen from it.
    """
    cpu, ran, allowed = process.last_cpu(thread), _last_ran(thread), os.sched_getaffinity(0)
    asleep = math.nan
    with contextlib.suppress(OSError):
        os.sched_setaffinity(0, {cpu})
        os.sched_yield()
        asleep = _last_ran(threading.get_native_id()) - ran
        os.sched_setaffinity(0, allowed)
    return time.monotonic() + span - (asleep if 0 <= asleep <= span else 0)


def _last_ran(thread: int) -> float:
    return float(found[1]) / 1000 if (found := _LAST_RAN.search(process.read(thread, "sched"))) else math.nan
