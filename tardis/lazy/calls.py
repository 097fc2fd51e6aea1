"""The calls of a process that have changed its memory's layout, and that wait for that to be heard of."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable
from typing import NamedTuple

from tardis.linux import process
from tardis.linux.process import Deadline
from tardis.linux.userfaultfd import PAGE

_MUNMAP, _MREMAP = {"x86_64": ("11", "25")}.get(os.uname().machine, ("215", "216"))
_DONT_UNMAP = 4
# Nanoseconds in which a thread that has changed the layout has surely reported that.
_ENOUGH = 200_000
_PATIENCE = 1


class Freeing(NamedTuple):
    """A munmap or an mremap of these pages."""

    pages: range
    # If it moves them, an UNMAP follows its REMAP.
    has_echo: bool = False


def beside_move(source: range, pids: Iterable[int]) -> dict[int, list[Freeing]]:
    """For each of the processes that is in the midst of moving `source`, its other such calls."""
    found = {}
    for pid, calls in _waiting(pids).items():
        if ours := [each for each in calls if each.has_echo and each.pages.start == source.start]:
            calls.remove(ours[0])
            found[pid] = calls
    return found


def _waiting(pids: Iterable[int]) -> dict[int, list[Freeing]]:
    """A thread that is ready to run may be about to report, so it first gets to run a little."""
    pending = {(pid, thread): -1 for pid in pids for thread in process.threads(pid)}
    found, deadline = dict[int, list[Freeing]](), Deadline(_PATIENCE)
    while pending and deadline.left:
        for (pid, thread), since in list(pending.items()):
            ran = int(process.read(thread, "schedstat").partition(" ")[0] or 0)
            if (words := process.read(thread, "syscall").split()) != ["running"]:
                found.setdefault(pid, []).extend(_freeing(thread, words))
            elif since < 0 or ran - since < _ENOUGH:
                pending[pid, thread] = ran if since < 0 else since
                continue
            del pending[pid, thread]
        time.sleep(0.0002 * bool(pending))
    return found


def _freeing(thread: int, words: list[str]) -> list[Freeing]:
    if words[:1] not in ([_MUNMAP], [_MREMAP]) or not _waits_for_us(thread):
        return []
    address, size, _, flags = (int(each, 16) for each in words[1:5])
    pages = range(address // PAGE, -(-(address + size) // PAGE))
    return [Freeing(pages, words[0] == _MREMAP and not flags & _DONT_UNMAP)]


def _waits_for_us(thread: int) -> bool:
    return "userfaultfd" in (place := process.read(thread, "wchan")) or place in ("", "0")
