"""The system calls of x86-64 that wait for a span of time, and what each does when it is interrupted."""

from __future__ import annotations

import ctypes
import errno
import os
import struct
from typing import NamedTuple

from tardis.linux import libc, process, ptrace
from tardis.linux.ptrace import Registers

# The kernel's own results for an interrupted call. It is made again unless a signal's handler runs,
# or it is continued from the deadline that the kernel has kept.
AGAIN_UNLESS_HANDLED, CONTINUED = -514, -516
INTERRUPTED = -512, -513, AGAIN_UNLESS_HANDLED, CONTINUED
INSTRUCTION = b"\x0f\x05"
ARGUMENTS = "di", "si", "dx", "r10", "r8", "r9"
TIMESPEC = struct.Struct("qq")
POLL, NANOSLEEP, CONNECT, FUTEX, RESTART, CLOCK_NANOSLEEP, _IO_PGETEVENTS = 7, 35, 42, 202, 219, 230, 333
_SEMOP, _FUTEX_COMMAND, _CPU_CLOCKS = 65, 0x7F, (2, 3)


class Timed(NamedTuple):
    # Which argument has the span. It is a pointer to a timespec, unless it is in milliseconds.
    argument: int
    in_milliseconds: bool = False
    # What the call returns when the time is up.
    result: int = 0


# The kernel continues these, and CRIU makes them fail with EINTR.
CONTINUABLE = {POLL: Timed(2, True), NANOSLEEP: Timed(0), FUTEX: Timed(3), CLOCK_NANOSLEEP: Timed(2)}
# select, pselect6 and ppoll write what is left of their span over it, and leave out the time of a stop.
# Each has the argument that points to it, and into how many parts that divides a second.
COUNTING_DOWN = {23: (4, 10**6), 270: (4, 10**9), 271: (2, 10**9)}
# Any stop makes these fail with EINTR, or start over.
FORGETFUL = {
    128: Timed(2, result=-errno.EAGAIN),  # rt_sigtimedwait
    208: Timed(4),  # io_getevents
    220: Timed(3, result=-errno.EAGAIN),  # semtimedop
    232: Timed(3, True),  # epoll_wait
    281: Timed(3, True),  # epoll_pwait
    _IO_PGETEVENTS: Timed(4),
    441: Timed(3),  # epoll_pwait2
}
# So do these, on a socket that has a timeout. Each has the socket as its first argument, and the value is
# the option: SO_RCVTIMEO for read, readv, accept, recvfrom, recvmsg, accept4, recvmmsg and preadv2, and
# SO_SNDTIMEO for write, writev, sendfile, connect, sendto, sendmsg, sendmmsg and pwritev2.
ON_SOCKETS = dict.fromkeys((0, 19, 43, 45, 47, 288, 299, 327), 20) | dict.fromkeys(
    (1, 20, 40, CONNECT, 44, 46, 307, 328), 21
)


class Call(NamedTuple):
    thread: int
    number: int
    arguments: tuple[int, ...]

    @classmethod
    def of(cls, thread: int, number: int, registers: Registers) -> Call:
        return cls(thread, number, tuple(getattr(registers, name) for name in ARGUMENTS))

    def span(self) -> float | None:
        """How long it waits at most, in seconds. None if that is for ever, or until a time on a clock."""
        if self.number in ON_SOCKETS:
            seconds, microseconds = TIMESPEC.unpack(self._option(ON_SOCKETS[self.number], TIMESPEC.size))
            return seconds + microseconds / 1e6 or None
        if self.number in COUNTING_DOWN:
            argument, parts = COUNTING_DOWN[self.number]
            return self._seconds_at(self.arguments[argument], parts)
        timed = CONTINUABLE.get(self.number) or FORGETFUL.get(self.number)
        if not timed or (self.number == FUTEX and self.arguments[1] & _FUTEX_COMMAND):
            return None
        if self.number == CLOCK_NANOSLEEP and self.arguments[1] & 1:
            return None
        if timed.in_milliseconds:
            milliseconds = ctypes.c_int(self.arguments[timed.argument]).value
            return milliseconds / 1000 if milliseconds >= 0 else None
        return self._seconds_at(self.arguments[timed.argument])

    def remainder(self) -> float | None:
        """What the kernel wrote when it interrupted a sleep, if the caller asked for that."""
        argument = {NANOSLEEP: 1, CLOCK_NANOSLEEP: 3}.get(self.number)
        return self._seconds_at(self.arguments[argument]) if argument else None

    def counts_cpu_time(self) -> bool:
        clock = ctypes.c_int(self.arguments[0]).value
        return self.number == CLOCK_NANOSLEEP and (clock < 0 or clock in _CPU_CLOCKS)

    def result_on_timeout(self) -> int:
        if self.number in FORGETFUL:
            return FORGETFUL[self.number].result
        is_unix = self._option(39, 4) == struct.pack("i", 1)  # SO_DOMAIN
        return -errno.EINPROGRESS if self.number == CONNECT and not is_unix else -errno.EAGAIN

    def _seconds_at(self, address: int, parts: int = 10**9) -> float | None:
        if not (raw := address and ptrace.read_memory(self.thread, address, TIMESPEC.size)):
            return None
        seconds, fraction = TIMESPEC.unpack(raw)
        return float(seconds + fraction / parts)

    def _option(self, option: int, size: int) -> bytes:
        """Zeros if the descriptor is not a socket. No other is copied: closing a file can write to it."""
        number = ctypes.c_int(self.arguments[0]).value
        try:
            if os.readlink(f"/proc/{self.thread}/fd/{number}").startswith("socket:"):
                return libc.socket_option(int(process.status(self.thread, "Tgid") or 0), number, option, size)
        except OSError:
            pass
        return bytes(size)


def was_interrupted(registers: Registers) -> bool:
    """Whether a halted thread is in a call that has done nothing yet, so that it can be made again."""
    number = registers.orig_ax
    fails_at_a_stop = number in FORGETFUL or number in ON_SOCKETS or number == _SEMOP
    return number >= 0 and (registers.ax in INTERRUPTED or (registers.ax == -errno.EINTR and fails_at_a_stop))


def loses_time(number: int, result: int) -> bool:
    """Whether a call that was interrupted with that result would end late if it were just made again."""
    return result in (CONTINUED, -errno.EINTR) or number in COUNTING_DOWN or number == _IO_PGETEVENTS


def behind_restart(where: str, registers: Registers) -> int | None:
    """The call that restart_syscall continues, from the kernel function in which its thread sleeps."""
    if "futex" in where:
        return FUTEX
    if "poll" in where:
        return POLL
    # The kernel hides the functions of a plain sleep, and names their caller. It says 0 if it cannot tell.
    if where not in ("", "0"):
        # The first argument is a clock, which is a small or negative int, or else a pointer.
        return CLOCK_NANOSLEEP if registers.di < 4096 or registers.di >> 20 == 0xFFF else NANOSLEEP
    return None
