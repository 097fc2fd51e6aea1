"""Freezing a container so that CRIU can stop its threads, and so that none of their waits is cut short.

The freezer alone would not do. It makes some calls fail with EINTR, and leaves no trace of their deadlines.
"""

from __future__ import annotations

import math
import signal
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

from tardis.carry.process import wait_calls, wait_clocks, waits
from tardis.carry.process.wait_calls import Call
from tardis.carry.process.waits import Wait
from tardis.errors import CheckpointError, Reason
from tardis.lifecycle.halt import PATIENCE, Threads, enter_call, put_to_sleep
from tardis.linux import process, ptrace
from tardis.linux.process import Process
from tardis.linux.ptrace import Tracee, Whereabouts
from tardis.linux.worker import Worker
from tardis.runc.status import Status

# A shorter wait is over before the dump is, whenever it began.
_WORTH_MEASURING = 0.1
# Seconds for reading the kernel's timers once for each thread. With less, threads share a reading.
_MEASURING_TIME = 0.25


def at_rest(running: Status, file: Path, timeout: float) -> list[Wait]:
    """Leave the container frozen, and its threads' waits in `file`.

    If a thread does not come to a halt, CRIU gets to try and to say what is wrong.
    """
    if not running.can_freeze():
        return []

    def work() -> list[Wait]:
        with waits.locked(file):
            known = {each.thread: each for each in waits.read(file) if each.blocked is not None}
            waits.write(file, [])
            threads = Threads(running)
            deadlines = {} if running.paused() else _halt_forgetful(threads, known)
            threads.halt_all(min(timeout, PATIENCE))
            numbers, more = _study_continuable(threads)
            found = list(_rewind(threads.halted(), numbers, deadlines | more))
            paused = {
                int(process.status(each.id, "Tgid") or 0) for each in threads.halted() if each.is_paused
            }
            threads.freeze()
            for pid in paused - {0}:
                _stop_anew(Process.of(pid))
            waits.write(file, found)
            return found

    late = CheckpointError("the job's threads could not be stopped in time", reason=Reason.FREEZE_TIMEOUT)
    return Worker(work).result(timeout + PATIENCE, late)


def _stop_anew(paused: Process) -> None:
    """CRIU hangs on a frozen process that a signal has stopped. It copes with one that is about to stop."""
    paused.kill(signal.SIGCONT)
    paused.kill(signal.SIGSTOP)


def _halt_forgetful(threads: Threads, known: Mapping[int, Wait]) -> dict[int, float]:
    """Halt the threads whose deadlines the halt destroys, and return those deadlines."""
    blocked, spans, deadlines = {}, {}, {}
    for thread in threads.ids():
        if (
            not (call := _asleep_in(thread))
            or call.number not in wait_calls.FORGETFUL | wait_calls.ON_SOCKETS
        ):
            continue
        count = process.times_blocked(thread)
        if (span := call.span()) is None or _asleep_in(thread) != call:
            continue
        blocked[thread] = count
        if (wait := known.get(thread)) and wait.blocked == count and wait.deadline is not None:
            deadlines[thread] = wait.deadline
        elif span > _WORTH_MEASURING and call.number in wait_calls.ON_SOCKETS:
            deadlines[thread] = wait_clocks.deadline_of_socket(thread, span)
        elif span > _WORTH_MEASURING:
            spans[thread] = span
    deadlines |= {thread: max(ats) for thread, ats in _measure(threads, spans).items()}
    threads.halt(blocked)
    ptrace.settle(threads.held.values(), 1)
    # One that has blocked for anything but the halt may have gone on to another call.
    return {
        thread: deadline
        for thread, deadline in deadlines.items()
        if (held := threads.held[thread]).place == Whereabouts.HALTED
        and held.times_blocked() == blocked[thread] + 1
    }


def _asleep_in(thread: int) -> Call | None:
    words = process.read(thread, "syscall").split()
    return Call(thread, int(words[0]), tuple(int(each, 16) for each in words[1:7])) if words[7:] else None


def _measure(threads: Threads, spans: Mapping[int, float]) -> dict[int, set[float]]:
    """Halt sleeping threads one after another, and see which of the kernel's timers go with each."""
    if not spans:
        return {}
    began, order = time.monotonic(), sorted(spans, key=spans.__getitem__)
    readings = [wait_clocks.timers()]
    turns = min(math.ceil(_MEASURING_TIME / (time.monotonic() - began)), len(order))
    # Spans that are far apart share a turn, since they are the easiest to tell apart.
    groups = [order[turn::turns] for turn in range(turns)]
    for group in groups:
        threads.halt(group)
        for thread in group:
            threads.held[thread].halt()
        ptrace.settle((threads.held[thread] for thread in group), 1)
        readings.append(wait_clocks.timers())
    return {
        thread: wait_clocks.deadlines_among(gone, began, spans[thread])
        for group, gone in zip(groups, wait_clocks.gone_at_each_turn(readings), strict=True)
        for thread in group
    }


def _measure_continuable(threads: Threads, spans: Mapping[int, float]) -> dict[int, float]:
    """Another process's timer can go at the same moment. Only the thread's own comes back with its wait."""
    possible, soon = _measure(threads, spans), time.monotonic() + _WORTH_MEASURING
    in_doubt = (threads.held[thread] for thread, ats in possible.items() if sum(at > soon for at in ats) > 1)
    again = _measure(threads, {each.id: spans[each.id] for each in put_to_sleep(enter_call(in_doubt))})
    return {thread: max(ats & again.get(thread, ats) or ats) for thread, ats in possible.items()}


def _study_continuable(threads: Threads) -> tuple[dict[int, int], dict[int, float]]:
    """The calls and the deadlines of the threads whose waits the kernel would continue.

    They are let back into those waits, since only then does the kernel show either.
    """
    states = {each: registers for each in threads.halted() if (registers := each.registers())}
    wanted = [
        each
        for each, registers in states.items()
        if registers.ax == wait_calls.CONTINUED
        and (
            registers.orig_ax == wait_calls.RESTART
            or (Call.of(each.id, registers.orig_ax, registers).span() or 0) > _WORTH_MEASURING
        )
    ]
    numbers, spans, by_remainder = dict[int, int](), {}, []
    for each in put_to_sleep(enter_call(wanted)):
        registers, number = states[each], states[each].orig_ax
        if number == wait_calls.RESTART:
            number = wait_calls.behind_restart(process.read(each.id, "wchan"), registers) or number
        numbers[each.id], call = number, Call.of(each.id, number, registers)
        if (span := call.span()) is not None and call.remainder() is not None:
            by_remainder.append(call)
        elif span is not None:
            spans[each.id] = span
    deadlines = _measure_continuable(threads, spans)
    for each in wanted:
        each.halt()
    ptrace.settle(wanted, PATIENCE)
    now = time.monotonic()
    return numbers, deadlines | {call.thread: now + (call.remainder() or 0) for call in by_remainder}


def _rewind(
    halted: list[Tracee], numbers: Mapping[int, int], deadlines: Mapping[int, float]
) -> Iterator[Wait]:
    """Set each thread that was waiting to make its call again, and yield what that leaves out."""
    for each in halted:
        if not (registers := each.registers()) or not wait_calls.was_interrupted(registers):
            continue
        number = numbers.get(each.id, registers.orig_ax)
        if number == wait_calls.RESTART or not _is_native(each.id, registers.ip):
            continue
        call, deadline = Call.of(each.id, number, registers), None
        if wait_calls.loses_time(number, registers.ax):
            if (span := call.span()) is not None and not call.counts_cpu_time():
                deadline = deadlines.get(each.id, time.monotonic() + span)
            registers.orig_ax, registers.ax = number, wait_calls.AGAIN_UNLESS_HANDLED
            each.set_registers(registers)
        yield Wait(each.id, number, registers.ip, registers.ax, deadline)


def _is_native(thread: int, address: int) -> bool:
    """`int 0x80` has other numbers for its calls."""
    size = len(wait_calls.INSTRUCTION)
    return ptrace.read_memory(thread, address - size, size) == wait_calls.INSTRUCTION
