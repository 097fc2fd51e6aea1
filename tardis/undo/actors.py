"""Whether the process behind an event is one of the job's: its first process, or a descendant of that."""

from __future__ import annotations

import contextlib
import mmap
import os
import struct

from tardis.undo import kernel

_RING = 32 << 10
# PERF_RECORD_EXIT: its header, then pid, parent, thread, parent's thread and time.
_EXIT, _RECORD = struct.pack("=IHH", 4, 0, 32), struct.Struct("=8xiiiiQ")


class Actors:
    def __init__(self, init: int) -> None:
        self._init = init
        self._known: dict[int, bool | None] = {}
        # `mv` has usually ended when its event is read. A ring that is mapped read-only is never full: the
        # kernel overwrites it, so it always has the parents of the processes that ended last.
        self._rings = []
        for cpu in range(os.cpu_count() or 1):
            with contextlib.suppress(OSError), open(kernel.task_events(cpu), "rb", buffering=0) as event:
                self._rings.append(mmap.mmap(event.fileno(), mmap.PAGESIZE + _RING, prot=mmap.PROT_READ))

    def is_jobs(self, pid: int) -> bool | None:
        """None if there is no telling. `pid` may be a thread's."""
        if pid == self._init or pid <= 1:
            return pid == self._init
        if pid not in self._known:
            self._known[pid] = None
            above = self._above(pid)
            self._known[pid] = None if above is None else self.is_jobs(above)
        return self._known[pid]

    def forget(self) -> None:
        """Call often, since pids are used again."""
        self._known.clear()

    def _above(self, pid: int) -> int | None:
        """A thread's process, or a process's parent."""
        with contextlib.suppress(OSError, IndexError), open(f"/proc/{pid}/status", "rb", buffering=0) as file:
            text = file.read(1024)
            process, parent = (int(text.split(key)[1].split()[0]) for key in (b"\nTgid:", b"\nPPid:"))
            if process:
                return parent if process == pid else process
        # A parent outside our pid namespace counts as 0.
        wanted, latest = _EXIT + struct.pack("=I", pid), (0, None)
        for ring in self._rings:
            at = mmap.PAGESIZE - 1
            while (at := ring.find(wanted, at + 1)) >= 0:
                _, parent, _, _, time = _RECORD.unpack_from(ring, at)
                if parent >= 0 and time > latest[0]:
                    latest = time, parent
        return latest[1]
