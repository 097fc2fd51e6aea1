"""Taking the driver's devices from the forks of a CUDA process, such as the workers of PyTorch's loader.

The driver does not know of them, and CRIU cannot save what they have inherited. CUDA does not work in a
fork, so each descriptor becomes an eventfd, as the driver does to its own, and each mapping an empty one.
"""

from __future__ import annotations

import mmap
import os
import re

from tardis.carry.gpu import obstacles
from tardis.carry.process import wait_calls, waits
from tardis.carry.situation import Saving
from tardis.errors import CheckpointError
from tardis.gpu import holders
from tardis.gpu.holders import DeviceUser
from tardis.lifecycle.gpu.notes import Debt
from tardis.lifecycle.halt import PATIENCE, out_of_the_freezer
from tardis.linux import process, ptrace
from tardis.linux.ptrace import Tracee
from tardis.linux.worker import Worker

_CLOSE, _MMAP, _EVENTFD, _DUP = 3, 9, 290, 292
_IN_ITS_PLACE = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | 0x10  # MAP_FIXED


def disinherit(saving: Saving, debt: Debt, late: CheckpointError) -> None:
    """The job is frozen, and stays so. Whatever is left shows as an obstacle."""
    users = [each.pid for each in debt.processes]
    heirs = [each for each in holders.among(process.tree(saving.pid)) if obstacles.is_heir(each.pid, users)]

    def work() -> None:
        with out_of_the_freezer(saving.running, waits.path(saving.record, saving.node)) as threads:
            for heir in (each for each in heirs if not each.draws and each.pid in threads.held):
                _take_from(heir, threads.held[heir.pid])

    if heirs and saving.running.paused():
        # A tracer that is killed between two calls would leave a thread with our registers.
        Worker(work, detached=True).result(8 * PATIENCE + len(heirs), late)


def _take_from(heir: DeviceUser, thread: Tracee) -> None:
    if (at := _instruction(heir.pid)) is None or (spare := thread.make_call(at, _EVENTFD, 0, 0) or 0) <= 0:
        return
    for held in heir.descriptors:
        thread.make_call(at, _DUP, spare, held.number, held.with_state().flags & os.O_CLOEXEC)
    thread.make_call(at, _CLOSE, spare)
    for area, _ in heir.mappings:
        thread.make_call(at, _MMAP, area.start, len(area), 0, _IN_ITS_PLACE, -1, 0)


def _instruction(pid: int) -> int | None:
    """The address of a `syscall`."""
    if not (found := re.search(r"^(\w+)-(\w+) .*\[vdso\]$", process.read(pid, "maps"), re.M)):
        return None
    start, end = int(found[1], 16), int(found[2], 16)
    offset = ptrace.read_memory(pid, start, end - start).find(wait_calls.INSTRUCTION)
    return start + offset if offset >= 0 else None
