"""What CRIU drops of how each thread is scheduled: its CPUs, its I/O priority and its timer slack."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from tardis.carry import details
from tardis.carry.base import Repair
from tardis.carry.situation import Restoring, Saving
from tardis.linux import libc, process
from tardis.linux.survey import Survey
from tardis.records import stored

_DETAILS = "scheduling"
_USUAL_SLACK = 50_000


@stored("thread cpus io_priority slack")
class Scheduled(NamedTuple):
    thread: int
    # Empty if it may use all of the container's.
    cpus: tuple[int, ...] = ()
    io_priority: int = 0
    slack: int = _USUAL_SLACK


@stored("cpus threads")
class Schedule(NamedTuple):
    # The container's.
    cpus: tuple[int, ...]
    # Those that differ from the usual.
    threads: tuple[Scheduled, ...]


class Scheduling(Repair):
    def note(self, saving: Saving) -> None:
        allowed, found = saving.running.cpus(), []
        for thread in (each for threads in saving.survey.threads.values() for each in threads):
            if process.state(thread) not in ("Z", "X"):
                cpus, slack = os.sched_getaffinity(thread), int(_slack(thread).read_text())
                pins = () if cpus >= allowed else tuple(sorted(cpus))
                found.append(Scheduled(process.inner_pid(thread), pins, libc.io_priority(thread), slack))
        if unusual := tuple(each for each in found if each != Scheduled(each.thread)):
            details.write(saving.images, _DETAILS, Schedule(tuple(sorted(allowed)), unusual))

    def processes_made(self, restoring: Restoring, survey: Survey) -> None:
        if not (then := details.read(restoring.images, _DETAILS, Schedule)):
            return
        used = {cpu for each in then.threads for cpu in each.cpus}
        cpus, ids = stand_ins(used, then.cpus, os.sched_getaffinity(survey.init)), survey.by_inner_pid
        for each in then.threads:
            if each.cpus:
                os.sched_setaffinity(ids[each.thread], {cpus[cpu] for cpu in each.cpus})
            # These two change only how fast the job runs, which is no reason to lose it.
            with contextlib.suppress(OSError):
                _slack(ids[each.thread]).write_text(str(each.slack))
            with contextlib.suppress(OSError):
                libc.set_io_priority(ids[each.thread], each.io_priority)


def stand_ins(used: Collection[int], before: Sequence[int], now: Collection[int]) -> dict[int, int]:
    """The same CPUs if the new container has them all. Otherwise its Nth for the old one's Nth."""
    if all(cpu in now for cpu in used):
        return {cpu: cpu for cpu in used}
    new = sorted(now)
    return {cpu: new[rank % len(new)] for rank, cpu in enumerate(sorted({*before, *used})) if cpu in used}


def _slack(thread: int) -> Path:
    return Path(f"/proc/{thread}/timerslack_ns")
