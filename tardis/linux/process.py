"""Processes, known in a way that survives the reuse of their pids."""

from __future__ import annotations

import contextlib
import functools
import os
import signal
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from tardis.records import stored

_PF_EXITING, _PF_FORKNOEXEC = 0x4, 0x40


@functools.cache
def boot_id() -> str:
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()


def _stat(pid: int) -> list[bytes]:
    """The fields of /proc/PID/stat from the third on, or none if the process is gone."""
    try:
        with open(f"/proc/{pid}/stat", "rb", buffering=0) as file:
            return file.read().rpartition(b")")[2].split()
    except OSError:
        return []


@stored("pid started boot")
@dataclass(frozen=True)
class Process:
    pid: int
    # In clock ticks since boot.
    started: int
    boot: str

    @classmethod
    def of(cls, pid: int) -> Process:
        fields = _stat(pid)
        return cls(pid, int(fields[19]) if fields else -1, boot_id())

    @classmethod
    def current(cls) -> Process:
        return cls.of(os.getpid())

    def exists(self) -> bool:
        """Alive, or ended and not yet reaped."""
        return self.started >= 0 and self == Process.of(self.pid)

    def alive(self) -> bool:
        fields = _stat(self.pid)
        if not fields or (int(fields[19]), boot_id()) != (self.started, self.boot):
            return False
        # A process whose first thread has ended shows as a zombie while its other threads run.
        return fields[0] not in (b"Z", b"X") or int(fields[17]) > 1

    def is_exiting(self) -> bool:
        fields = _stat(self.pid)
        return not fields or (bool(int(fields[6]) & _PF_EXITING) and int(fields[17]) <= 1)

    def zombie_code(self) -> int | None:
        """Its exit code, if it has ended and has not been reaped."""
        fields = _stat(self.pid)
        is_there = fields and fields[0] == b"Z" and int(fields[19]) == self.started
        return exit_code(int(fields[49])) if is_there else None

    def is_traced(self) -> bool:
        return is_traced(self.pid)

    def kill(self, number: int = signal.SIGKILL) -> None:
        with contextlib.suppress(ProcessLookupError):
            if self.alive():
                os.kill(self.pid, number)


def all_pids() -> list[int]:
    return [int(name) for name in os.listdir("/proc") if name.isdigit()]


def exit_code(wait_status: int) -> int:
    """As shells give it: 128 and the number, for a signal."""
    code = os.waitstatus_to_exitcode(wait_status)
    return code if code >= 0 else 128 - code


def children(pid: int) -> list[int]:
    return [int(child) for thread in threads(pid) for child in read(thread, "children").split()]


def descendants(pid: int) -> list[int]:
    found = [pid]
    for parent in found:
        found += children(parent)
    return found[1:]


def tree(pid: int) -> list[int]:
    return [pid, *descendants(pid)]


def threads(pid: int) -> list[int]:
    try:
        return sorted(map(int, os.listdir(f"/proc/{pid}/task")))
    except OSError:
        return []


def read(thread: int, name: str) -> str:
    """One of a thread's files in /proc. Empty if the thread has gone, or the kernel has no such file."""
    try:
        with open(f"/proc/{thread}/task/{thread}/{name}", "rb") as file:
            return file.read().decode(errors="replace")
    except OSError:
        return ""


def cgroups_of(pid: int) -> dict[str, Path]:
    """The path of the process's cgroup for each controller. That of v2 has the empty name."""
    rows = (line.split(":", 2) for line in read(pid, "cgroup").splitlines())
    return {name: Path(path) for _, names, path in rows for name in names.split(",")}


def status(thread: int, key: str) -> str:
    """One line of a thread's status, or nothing if it has gone."""
    return read(thread, "status").partition(f"\n{key}:")[2].partition("\n")[0].strip()


def is_traced(thread: int) -> bool:
    return status(thread, "TracerPid") not in ("", "0")


def state(thread: int) -> str:
    """The letter that ps shows. X if it has gone."""
    return status(thread, "State")[:1] or "X"


def last_cpu(thread: int) -> int:
    return int(fields[36]) if (fields := _stat(thread)) else 0


def times_blocked(thread: int) -> int:
    """How often it has gone to sleep. While this stays the same, a thread that sleeps is in the same call."""
    return int(status(thread, "voluntary_ctxt_switches") or -1)


def parent_before_exec(pid: int) -> int | None:
    """The parent of a process that was forked and has not called exec since."""
    fields = _stat(pid)
    return int(fields[1]) if fields and int(fields[6]) & _PF_FORKNOEXEC else None


def name(pid: int) -> str:
    try:
        return os.fsdecode(Path(f"/proc/{pid}/comm").read_bytes().rstrip(b"\n"))
    except OSError:
        return "?"


def inner_pid(pid: int) -> int:
    """What the process's own namespace calls it, or 0 if it is gone."""
    return int((status(pid, "NSpid").split() or ["0"])[-1])


def wait_until(condition: Callable[[], object], timeout: float) -> bool:
    start = time.monotonic()
    while not condition():
        if (waited := time.monotonic() - start) >= timeout:
            return False
        time.sleep(min(0.002 + waited / 20, 0.05))
    return True


class Deadline:
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._start = time.monotonic()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def left(self) -> float:
        return max(self.seconds - self.elapsed, 0)
