"""Bringing every thread of a container to a halt with ptrace. For a worker, whose exit lets them all go."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from tardis.carry.process import wait_calls, waits
from tardis.linux import libc, process, ptrace
from tardis.linux.process import Deadline
from tardis.linux.ptrace import Tracee, Whereabouts
from tardis.runc.status import Status

# How long a thread gets to come to a halt. One that waits for a disk may not.
PATIENCE = 5


class Threads:
    def __init__(self, running: Status) -> None:
        self.running = running
        self.held: dict[int, Tracee] = {}

    def ids(self) -> list[int]:
        return [thread for pid in self.running.pids() for thread in process.threads(pid)]

    def halt(self, ids: Iterable[int]) -> list[Tracee]:
        """Those that were not held yet. They are on their way to a halt."""
        new = [self.held.setdefault(each, Tracee(each)) for each in ids if each not in self.held]
        for each in new:
            each.halt()
        return new

    def halt_all(self, seconds: float) -> None:
        """This leaves the cgroup thawed. No thread of a frozen one gets to run, but for a child of vfork.

        A thread in vfork cannot halt until its child has called exec, so that child is left to do so first.
        A job that starts commands without a pause is in vfork half of the time.
        """
        deadline = Deadline(seconds)
        if self.running.paused():
            # Under cgroup v1, attaching to a thread that is both stopped and frozen blocks until the thaw.
            self.halt(each for each in self._outside_vfork() if not _is_stopped(each))
            self.running.thaw()
        while deadline.left:
            new = self.halt(self._outside_vfork())
            is_quiet = ptrace.settle(self.held.values(), min(deadline.left, 0.02))
            vforked = [pid for pid in self.running.pids() if _is_vforked(pid)]
            for pid in vforked:
                if (child := self.held.get(pid)) and child.has_stopped():
                    self.held.pop(pid).release()
            if is_quiet and not new and not vforked and self.held.keys() >= {*self.ids()}:
                return

    def halted(self) -> list[Tracee]:
        return [each for each in self.held.values() if each.place == Whereabouts.HALTED]

    def freeze(self) -> None:
        """Freeze the cgroup, and hand the threads over to it."""
        deadline, wait = Deadline(PATIENCE), 0.05
        self.running.freeze()
        while not process.wait_until(self.running.frozen, min(wait, deadline.left)) and deadline.left:
            # Under cgroup v1 a freeze can get stuck, and only starting it again helps.
            wait *= 2
            self.running.thaw()
            self.running.freeze()
        for each in self.held.values():
            each.release()

    def _outside_vfork(self) -> list[int]:
        pids = (pid for pid in self.running.pids() if not _is_vforked(pid))
        return [thread for pid in pids for thread in process.threads(pid)]


@contextlib.contextmanager
def out_of_the_freezer(running: Status, waits_file: Path) -> Iterator[Threads]:
    """Inside this block a frozen container's threads are halted instead, so that they can make calls."""
    with waits.locked(waits_file):
        threads = Threads(running)
        try:
            threads.halt_all(PATIENCE)
            yield threads
        finally:
            threads.freeze()


def enter_call(interrupted: Iterable[Tracee]) -> list[Tracee]:
    """Take halted threads to the entry of the calls that they are to make again, and return those.

    One whose call is ended by a signal's handler is left halted before that handler.
    """
    pending, entered = list(interrupted), []
    while pending := [
        each for each in pending if (it := each.registers()) and it.ax in wait_calls.INTERRUPTED
    ]:
        for each in pending:
            each.run_to_call()
        ptrace.settle(pending, PATIENCE)
        entered += [each for each in pending if each.place == Whereabouts.AT_CALL]
        pending = [each for each in pending if each.place == Whereabouts.HALTED]
    return entered


def put_to_sleep(entered: list[Tracee]) -> list[Tracee]:
    """Let threads make the calls that they have entered, and return those that block. The others stop."""
    for each in entered:
        each.run_to_call()
    ptrace.settle(entered, PATIENCE, lambda each: each.has_stopped() or each.is_asleep())
    return [each for each in entered if not each.has_stopped()]


def _is_stopped(thread: int) -> bool:
    return process.read(thread, "wchan").startswith("do_signal_stop")


def _is_vforked(pid: int) -> bool:
    """A child that clone made with CLONE_VM alone shares its parent's memory too, but holds nobody up."""
    with contextlib.suppress(OSError):
        if (parent := process.parent_before_exec(pid)) and libc.share_memory(pid, parent):
            return any(process.state(each) in "DR" for each in process.threads(parent))
    return False
