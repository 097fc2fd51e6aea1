"""Letting a container run after a dump or a restore, with each thread back in its wait for the time it had.

A call that the kernel can continue is made with what is left of its span, and interrupted at once. The kernel
then keeps the deadline, and the thread gets its own arguments back. Any other call starts over, and a process
in the background ends it on time. If any of this fails, a wait ends late and never early.
"""

from __future__ import annotations

import math
import time
from pathlib import Path

from tardis import log
from tardis.carry.process import wait_calls, waits
from tardis.carry.process.wait_calls import Call
from tardis.carry.process.waits import Wait
from tardis.errors import Reason, TardisError
from tardis.lifecycle.gpu import notes
from tardis.lifecycle.halt import PATIENCE, Threads, enter_call, put_to_sleep
from tardis.linux import process, ptrace, worker
from tardis.linux.ptrace import Tracee, Whereabouts
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.runc.status import Status

# A wait that would end no later than this after its deadline is left to end by itself.
_CLOSE_ENOUGH = 0.05
# Below the stack pointer, past the 128 bytes that a function may use there.
_SCRATCH = 128 + wait_calls.TIMESPEC.size
_LONGEST = 2**31 - 1


def resume(record: Record, running: Status, node: Node, *, stay_frozen: bool = False) -> None:
    """For a container that CRIU has let go of. One that is fenced, or waits for its group, stays frozen."""
    if record.standstill:
        return
    if record.cpu_baseline:
        from tardis.lifecycle import retrap

        retrap.if_due(record, running, node)
    if debt := notes.debt(record, node):
        from tardis.lifecycle.gpu import giving

        if stay_frozen and not running.paused():
            # It was let run for its GPU to be locked.
            running.freeze()
        giving.give_or_end(record, running, node, debt)
        if not (record := node.state.latest(record)).alive():
            return
    file, stay_frozen = waits.path(record, node), stay_frozen or record.fenced
    with log.tolerated("job.waits_restarted", "the job's sleeps and timeouts may have started over"):
        if not running.paused():
            # The job has run since, so its threads may be anywhere.
            waits.write(file, [each for each in waits.read(file) if each.blocked is not None])
        elif any(each.blocked is None for each in waits.read(file)):
            late = TardisError("its threads did not stop in time", reason=Reason.FREEZE_TIMEOUT)
            work = worker.Worker(lambda: _put_back(running, file, stay_frozen))
            if watched := work.result(8 * PATIENCE, late):
                longest = max(each.deadline or 0 for each in watched) - time.monotonic()
                worker.in_background(lambda: _watch(running, file, watched), min(longest + 3600, _LONGEST))
    if not stay_frozen and running.paused():
        running.thaw()


def _put_back(running: Status, file: Path, stay_frozen: bool) -> list[Wait]:
    """Returns the waits that have to be ended from outside. Their threads go on sleeping when we exit."""
    with waits.locked(file):
        noted = {each.thread: each for each in waits.read(file)}
        waits.write(file, [])
        threads = Threads(running)
        try:
            threads.halt_all(PATIENCE)
            found = [(each, noted[each.id]) for each in threads.halted() if each.id in noted]
            timed = {each: wait for each, wait in found if _interrupt_again(each, wait) and wait.deadline}
            for each in [each for each, wait in timed.items() if wait.call in wait_calls.COUNTING_DOWN]:
                _count_down(each, timed.pop(each))
            _continue({each: wait for each, wait in timed.items() if wait.call in wait_calls.CONTINUABLE})
        finally:
            if stay_frozen:
                threads.freeze()
        if stay_frozen:
            return []
        watched = _start_over(
            {each: it for each, it in timed.items() if it.call not in wait_calls.CONTINUABLE}
        )
        for each in threads.held.values():
            each.release()
        waits.write(file, watched)
        return watched


def _interrupt_again(thread: Tracee, wait: Wait) -> bool:
    """CRIU leaves a thread before its call, which a signal that came meanwhile would then fail to end."""
    if not (registers := thread.registers()):
        return False
    if (registers.ip + len(wait_calls.INSTRUCTION), registers.ax) == (wait.address, wait.call):
        registers.ip, registers.orig_ax, registers.ax = wait.address, wait.call, wait.result
        thread.set_registers(registers)
    return (registers.ip, registers.orig_ax, registers.ax) == (wait.address, wait.call, wait.result)


def _time_left(call: Call, wait: Wait) -> float:
    return min(max((wait.deadline or 0) - time.monotonic(), 0), call.span() or 0, _LONGEST)


def _count_down(thread: Tracee, wait: Wait) -> None:
    if registers := thread.registers():
        call, (argument, parts) = (
            Call.of(thread.id, wait.call, registers),
            wait_calls.COUNTING_DOWN[wait.call],
        )
        if (left := _time_left(call, wait)) < _LONGEST:
            span = wait_calls.TIMESPEC.pack(*divmod(math.ceil(left * parts), parts))
            ptrace.write_memory(thread.id, call.arguments[argument], span)


def _continue(timed: dict[Tracee, Wait]) -> None:
    changed = []
    for thread in enter_call(timed):
        if not (registers := thread.registers()):
            continue
        wait, scratch = timed[thread], registers.sp - _SCRATCH
        kind, left = (
            wait_calls.CONTINUABLE[wait.call],
            _time_left(Call.of(thread.id, wait.call, registers), wait),
        )
        name, kept = wait_calls.ARGUMENTS[kind.argument], b""
        argument = getattr(registers, name)
        if kind.in_milliseconds:
            setattr(registers, name, math.ceil(left * 1000))
        elif kept := ptrace.read_memory(thread.id, scratch, wait_calls.TIMESPEC.size):
            timespec = wait_calls.TIMESPEC.pack(*divmod(math.ceil(left * 1e9), 10**9))
            setattr(
                registers, name, scratch if ptrace.write_memory(thread.id, scratch, timespec) else argument
            )
        thread.set_registers(registers)
        thread.halt()
        changed.append((thread, name, argument, scratch, kept))
    ptrace.settle(timed, 4 * PATIENCE)
    for thread, name, argument, scratch, kept in changed:
        if registers := thread.registers():
            setattr(registers, name, argument)
            thread.set_registers(registers)
            if kept:
                ptrace.write_memory(thread.id, scratch, kept)


def _start_over(timed: dict[Tracee, Wait]) -> list[Wait]:
    def is_too_long(thread: Tracee, wait: Wait) -> bool:
        span = (registers := thread.registers()) and Call.of(thread.id, wait.call, registers).span()
        return time.monotonic() + (span or 0) > (wait.deadline or 0) + _CLOSE_ENOUGH

    entered = enter_call(each for each, wait in timed.items() if is_too_long(each, wait))
    asleep = {each: process.times_blocked(each.id) for each in put_to_sleep(entered)}
    watched = []
    for thread, blocked in asleep.items():
        if (wait := timed[thread]._replace(blocked=blocked)).deadline and wait.deadline > time.monotonic():
            watched += [wait] * (not thread.has_stopped())
        else:
            _time_out(thread, wait)
    return watched


def _time_out(thread: Tracee, wait: Wait, *, stops: int | None = None) -> None:
    """End a call as its timeout would. With `stops`, only if the thread has blocked just that often since."""
    thread.halt()
    ptrace.settle([thread], PATIENCE)
    registers = thread.registers()
    if thread.place == Whereabouts.HALTED and registers and wait_calls.was_interrupted(registers):
        is_the_same = stops is None or thread.times_blocked() - stops == wait.blocked
        if is_the_same and (registers.ip, registers.orig_ax) == (wait.address, wait.call):
            registers.ax = Call.of(thread.id, wait.call, registers).result_on_timeout()
        elif registers.ax not in wait_calls.INTERRUPTED:
            registers.ax = wait_calls.AGAIN_UNLESS_HANDLED
        thread.set_registers(registers)


def _watch(running: Status, file: Path, watched: list[Wait]) -> None:
    """Until each wait has ended, or the next checkpoint has taken them over."""
    pending = watched
    while pending and running.init.alive() and waits.read(file) == watched:
        pending = [each for each in pending if process.times_blocked(each.thread) == each.blocked]
        now, first = time.monotonic(), min(pending, key=lambda each: each.deadline or 0, default=None)
        if first and (first.deadline or 0) <= now and not running.paused():
            pending.remove(first)
            with waits.locked(file):
                if waits.read(file) == watched:
                    _time_out(thread := Tracee(first.thread), first, stops=1)
                    thread.release()
                    if thread.place != Whereabouts.GONE:
                        return
        elif first:
            time.sleep(min(max((first.deadline or 0) - now, 0.005), 0.5))
