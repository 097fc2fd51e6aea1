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
from collections import Counter
from collections.abc import Sequence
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
        # One pass skips a timer whenever an earlier one leaves the list meanwhile, so there are two.
        text = "".join(Path("/proc/timer_list").read_text() for _ in range(2))
        for clock, name, expires in _TIMERS.findall(text):
            if clock:
                offset = int(clock)
            else:
                found.add(((int(expires) - offset) / 1e9, name))
    return found


def gone_at_each_turn(readings: Sequence[set[tuple[float, str]]]) -> list[set[float]]:
    """The deadlines that left the list for good with each later reading, and may be a halted thread's.

    That thread has slept since before the first one, so a timer that is newer or was set anew is not its own.
    """
    settings = Counter(name for _, name in set().union(*readings))
    last_seen = {timer: turn for turn, reading in enumerate(readings) for timer in reading}
    gone: list[set[float]] = [set() for _ in readings]
    for at, name in readings[0]:
        if settings[name] == 1:
            gone[last_seen[at, name]].add(at)
    return gone[:-1]


def deadlines_among(gone: set[float], began_by: float, span: float) -> set[float]:
    """The deadlines that a wait can have, if its timer is one of those that are `gone`."""
    latest = began_by + span
    return {at for at in gone if at <= latest + _TOLERANCE} or {latest}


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
