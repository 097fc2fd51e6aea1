"""POSIX timers and timerfds, several kinds of which CRIU restores wrongly or not at all."""

from __future__ import annotations

import ctypes
import re
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from tardis.carry import blame, details
from tardis.carry.base import Check, Repair
from tardis.carry.situation import Restoring, Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.criu import image_file
from tardis.criu.image_file import Message
from tardis.linux import libc, process
from tardis.linux.descriptors import borrowed
from tardis.linux.survey import Survey
from tardis.records import stored

_DETAILS = "alarms"
_LISTED = re.compile(r"ID: (\d+)\n.*\nnotify: \w+/(\w+)\.(\d+)\nClockID: (-?\d+)")
# Fields of CRIU's core.proto and timer.proto.
_TASK, _TIMERS, _POSIX, _ID, _CLOCK, _THREAD = 3, 7, 4, 1, 2, 11
# And of fdinfo.proto and timerfd.proto.
_TIMERFD, _TICKS, _FLAGS, _SECONDS, _NANOSECONDS, _PERIOD_SECONDS, _PERIOD_NANOSECONDS = 12, 5, 6, 7, 8, 9, 10
_ABSOLUTE, _WALL_CLOCKS, _OF_A_THREAD = 1, (0, 8), 4


class _Timer(NamedTuple):
    id: int
    # The thread that it signals, as the node knows it. 0 if it signals the process.
    thread: int
    clock: int

    @property
    def owner(self) -> int | None:
        """Whose CPU time it counts, as the job knows it. 0 is whoever made it, and None is nobody."""
        return ~(self.clock >> 3) if self.clock < 0 else None

    @property
    def is_on_its_makers_clock(self) -> bool:
        return self.owner == 0 and bool(self.clock & _OF_A_THREAD)


@stored("pid descriptor flags at period")
class Alarm(NamedTuple):
    """A timerfd that is set for a time of day. The last two are in nanoseconds."""

    pid: int
    descriptor: int
    flags: int
    at: int
    period: int


@stored("alarms")
class Alarms(NamedTuple):
    alarms: tuple[Alarm, ...]


class Timers(Check, Repair):
    def inspect(self, saving: Saving) -> Iterator[Finding]:
        pids = saving.survey.pids
        for pid, timers in ((each, found) for each in pids if (found := _timers(each))):
            threads = saving.survey.threads[pid]
            living = {None, 0, *map(process.inner_pid, [*threads, *pids])}
            if any(each.thread not in (0, *threads) or each.owner not in living for each in timers):
                message = "a thread or process has ended and left a POSIX timer, which CRIU cannot save"
                remedy = "Have the job delete a timer before the thread that it is for ends"
                yield blame.on_process(pid, "timer", Verdict.REFUSED, message, remedy, may_pass=True)
            elif threads[1:] and any(each.is_on_its_makers_clock and not each.thread for each in timers):
                message = "a POSIX timer counts the CPU time of a thread, and the kernel does not say which"
                remedy = "Have the timer signal that thread, or name its clock with pthread_getcpuclockid"
                yield blame.on_process(pid, "timer", Verdict.REFUSED, message, remedy)

    def note(self, saving: Saving) -> None:
        if alarms := tuple(_alarms(saving)):
            details.write(saving.images, _DETAILS, Alarms(alarms))

    def edit_images(self, saving: Saving) -> None:
        for pid in saving.survey.pids:
            if timers := {each.id: each for each in _timers(pid) if each.thread}:
                _name_threads(saving.images / f"core-{process.inner_pid(pid)}.img", timers)
        if any(each.target == "anon_inode:[timerfd]" for each in saving.survey.descriptors):
            image_file.edit_files(saving.images, _TIMERFD, _rearmed)

    def processes_made(self, restoring: Restoring, survey: Survey) -> None:
        if then := details.read(restoring.images, _DETAILS, Alarms):
            for each in then.alarms:
                with borrowed(survey.by_inner_pid[each.pid], each.descriptor) as fd:
                    libc.set_timerfd(fd, each.flags, each.at, each.period)


def criu_variables(pids: Iterable[int]) -> dict[str, str]:
    """CRIU reads a main thread's id from memory that it has not set, and fails the dump if it finds 0 there.

    So for a timer that signals one, glibc is told to fill all new memory. `edit_images` puts the id right.
    """
    if any(timer.thread == pid for pid in pids for timer in _timers(pid)):
        return {"GLIBC_TUNABLES": "glibc.malloc.perturb=165:glibc.malloc.tcache_count=0"}
    return {}


def _timers(pid: int) -> list[_Timer]:
    try:
        listed = _LISTED.findall(Path(f"/proc/{pid}/timers").read_text())
    except (FileNotFoundError, ProcessLookupError):
        return []
    return [_Timer(int(id), int(to) * (kind == "tid"), int(clock)) for id, kind, to, clock in listed]


def _name_threads(core: Path, timers: Mapping[int, _Timer]) -> None:
    """CRIU has a wrong id for a main thread, and makes every timer in that thread, on that thread's clock."""

    def mended(entry: Message) -> Message:
        if not (timer := timers.get(image_file.number(entry, _ID))):
            return entry
        thread = process.inner_pid(timer.thread)
        clock = ~thread << 3 | timer.clock & 7 if timer.is_on_its_makers_clock else timer.clock
        return image_file.updated(entry, {_THREAD: thread, _CLOCK: ctypes.c_uint32(clock).value})

    entries = image_file.read(core)
    image_file.rewrite(core, [image_file.edited(each, (_TASK, _TIMERS, _POSIX), mended) for each in entries])


def _rearmed(timer: Message) -> Message:
    """CRIU saves the time that is left, and adds only the whole seconds of the clock to an absolute one.

    That would set off a timer that is disarmed, and make any other early.
    """
    changes: dict[int, int] = {_FLAGS: image_file.number(timer, _FLAGS) & ~_ABSOLUTE}
    is_running = image_file.number(timer, _SECONDS) or image_file.number(timer, _NANOSECONDS)
    # The kernel starts a periodic timer's next period only when its tick is read.
    if image_file.number(timer, _TICKS) and not is_running:
        changes[_SECONDS] = image_file.number(timer, _PERIOD_SECONDS)
        changes[_NANOSECONDS] = image_file.number(timer, _PERIOD_NANOSECONDS)
    return image_file.updated(timer, changes)


def _alarms(saving: Saving) -> Iterator[Alarm]:
    for held in (each for each in saving.survey.descriptors if each.target == "anon_inode:[timerfd]"):
        facts = held.facts()
        left, period = (_nanoseconds(facts[key]) for key in ("it_value", "it_interval"))
        flags, is_on_the_wall = int(facts["settime flags"], 8), int(facts["clockid"]) in _WALL_CLOCKS
        if flags & _ABSOLUTE and is_on_the_wall and left and facts["ticks"] == "0":
            yield Alarm(process.inner_pid(held.pid), held.number, flags, time.time_ns() + left, period)


def _nanoseconds(pair: str) -> int:
    seconds, nanoseconds = map(int, pair.strip("()").split(","))
    return seconds * 10**9 + nanoseconds
