"""Stopping threads, and steering them through one system call.

A thread that has not come to a stop cannot be let go, except by its tracer's exit. So trace from a worker.
"""

from __future__ import annotations

import contextlib
import ctypes
import enum
import os
import signal
import time
from collections.abc import Callable, Iterable

from tardis.linux import libc, process
from tardis.linux.process import Deadline

_CONT, _GETREGS, _SETREGS, _DETACH, _SYSCALL, _SEIZE, _INTERRUPT = 7, 12, 13, 17, 24, 0x4206, 0x4207
_GETSIGMASK, _SETSIGMASK, _CALL_PATIENCE = 0x420A, 0x420B, 5
_MARK_SYSCALL_STOPS, _SYSCALL_STOP, _ALL_CHILDREN = 1, signal.SIGTRAP | 0x80, 0x40000000
_REGISTERS = (
    "r15 r14 r13 r12 bp bx r11 r10 r9 r8 ax cx dx si di orig_ax ip cs flags sp ss fs_base gs_base ds es fs gs"
)
_ARGUMENTS = "di", "si", "dx", "r10", "r8", "r9"
_64_BIT_CODE = 0x33


class Registers(ctypes.Structure):
    """Those of x86-64."""

    _fields_ = tuple((name, ctypes.c_long) for name in _REGISTERS.split())


class Whereabouts(enum.Enum):
    RUNNING = enum.auto()
    # On its way out of the kernel, which has yet to decide whether an interrupted call is made again.
    HALTED = enum.auto()
    # At the entry to a system call, or at its exit.
    AT_CALL = enum.auto()
    GONE = enum.auto()


class Tracee:
    """A thread that we trace. A method does nothing once the thread is gone."""

    def __init__(self, id: int) -> None:
        """One that cannot be traced, such as a zombie or a debugger's, counts as gone."""
        self.id, self.place, self._is_to_halt = id, Whereabouts.RUNNING, False
        # Whether its process is stopped by a signal, as far as its last halt tells.
        self.is_paused = False
        self._ask(_SEIZE, _MARK_SYSCALL_STOPS)

    def halt(self) -> None:
        """This interrupts the call that it sleeps in. `settle` waits for the halt."""
        if self.place != Whereabouts.HALTED:
            self._halt_after(0)

    def run_to_call(self) -> None:
        """Until it enters or leaves a call. If a signal comes first, it halts once that is delivered."""
        self.place, self._is_to_halt = Whereabouts.RUNNING, False
        self._ask(_SYSCALL)

    def release(self) -> None:
        if self.place in (Whereabouts.HALTED, Whereabouts.AT_CALL):
            self._ask(_DETACH)
            self.place = Whereabouts.GONE

    def registers(self) -> Registers | None:
        """None unless it is stopped, and runs code of x86-64."""
        found = Registers()
        if self.place in (Whereabouts.HALTED, Whereabouts.AT_CALL) and os.uname().machine == "x86_64":
            self._ask(_GETREGS, ctypes.addressof(found))
        return found if found.cs == _64_BIT_CODE else None

    def set_registers(self, registers: Registers) -> None:
        self._ask(_SETREGS, ctypes.addressof(registers))

    def make_call(self, instruction: int, number: int, *arguments: int) -> int | None:
        """Have a halted thread make a call that does not block, and halt as it was. None if it did not."""
        if not (self.place == Whereabouts.HALTED and (before := self.registers())):
            return None
        mask, every, changed = ctypes.c_long(), ctypes.c_long(-1), Registers.from_buffer_copy(before)
        changed.ip, changed.orig_ax, changed.ax = instruction, -1, number
        for name, argument in zip(_ARGUMENTS, arguments, strict=False):
            setattr(changed, name, argument)
        self._ask(_GETSIGMASK, ctypes.addressof(mask), ctypes.sizeof(mask))
        self._ask(_SETSIGMASK, ctypes.addressof(every), ctypes.sizeof(mask))
        self.set_registers(changed)
        has_returned = self._step_to_call() and self._step_to_call()
        after = self.registers()
        self.halt()
        settle([self], _CALL_PATIENCE)
        self.set_registers(before)
        self._ask(_SETSIGMASK, ctypes.addressof(mask), ctypes.sizeof(mask))
        return after.ax if has_returned and after else None

    def has_stopped(self) -> bool:
        if self.place != Whereabouts.RUNNING:
            return True
        try:
            changed, status = os.waitpid(self.id, os.WNOHANG | _ALL_CHILDREN)
        except ChildProcessError:
            changed, status = self.id, 0
        if not changed:
            return False
        if not os.WIFSTOPPED(status):
            self.place = Whereabouts.GONE
        elif status >> 16:
            self.place, self.is_paused = Whereabouts.HALTED, os.WSTOPSIG(status) != signal.SIGTRAP
        elif os.WSTOPSIG(status) == _SYSCALL_STOP and not self._is_to_halt:
            self.place = Whereabouts.AT_CALL
        else:
            self.place = Whereabouts.AT_CALL
            self._halt_after(0 if os.WSTOPSIG(status) == _SYSCALL_STOP else os.WSTOPSIG(status))
        return self.place != Whereabouts.RUNNING

    def is_asleep(self) -> bool:
        """The kernel shows a call's number only once its thread has left the CPU."""
        return process.state(self.id) == "S" and process.read(self.id, "syscall")[:1].isdigit()

    def times_blocked(self) -> int:
        """A stop is reported a moment before it is counted. Reading the call waits until that has passed."""
        process.read(self.id, "syscall")
        return process.times_blocked(self.id)

    def _step_to_call(self) -> bool:
        self.run_to_call()
        return settle([self], _CALL_PATIENCE) and self.place == Whereabouts.AT_CALL

    def _halt_after(self, signal_number: int) -> None:
        self._is_to_halt = True
        self._ask(_INTERRUPT)
        if self.place == Whereabouts.AT_CALL:
            self.place = Whereabouts.RUNNING
            self._ask(_CONT, signal_number)

    def _ask(self, request: int, data: int = 0, address: int = 0) -> None:
        if self.place != Whereabouts.GONE:
            try:
                libc.call("ptrace", request, self.id, address, data)
            except (ProcessLookupError, PermissionError):
                self.place = Whereabouts.GONE


def settle(
    tracees: Iterable[Tracee], seconds: float, is_done: Callable[[Tracee], bool] = Tracee.has_stopped
) -> bool:
    """Whether all of them have stopped, or gone, in that time."""
    deadline, pending = Deadline(seconds), list(tracees)
    while pending := [each for each in pending if not is_done(each)]:
        if deadline.elapsed > 0.01:
            # Nobody is told of a first thread's end while the others live.
            for each in (each for each in pending if process.state(each.id) == "Z"):
                each.place = Whereabouts.GONE
        if not deadline.left:
            return False
        time.sleep(min(0.00005 + deadline.elapsed / 10, 0.01))
    return True


def read_memory(thread: int, address: int, size: int) -> bytes:
    """Empty if that is not mapped."""
    found = _in_memory(thread, address, size, lambda fd: os.pread(fd, size, address))
    return found or b""


def write_memory(thread: int, address: int, data: bytes) -> bool:
    return _in_memory(thread, address, len(data), lambda fd: data[: os.pwrite(fd, data, address)]) is not None


def _in_memory(thread: int, address: int, size: int, transfer: Callable[[int], bytes]) -> bytes | None:
    with contextlib.suppress(OSError, OverflowError), open(f"/proc/{thread}/mem", "r+b", buffering=0) as file:
        with contextlib.suppress(OSError):
            if len(moved := transfer(file.fileno())) == size:
                return moved
        libc.touch_memory(thread, address, size)
        return moved if len(moved := transfer(file.fileno())) == size else None
    return None
