"""Arrangements of processes that CRIU hangs on, refuses in its own words, or saves and cannot restore."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from tardis.carry import blame
from tardis.carry.base import Check
from tardis.carry.situation import Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.criu import explain
from tardis.linux import libc, process

_REFUSED = Verdict.REFUSED
_PER_THREAD = "cwd", "root", "ns/net", "ns/mnt"
_NAMESPACES = {
    "user": "user",
    "pid": "pid",
    "pid_for_children": "pid",
    "net": "network",
    "ipc": "IPC",
    "uts": "UTS",
    "cgroup": "cgroup",
    "time": "time",
    "time_for_children": "time",
}


class _Kin(NamedTuple):
    parent: int
    # Whether it leads its session, and that session's id in the container.
    leads: bool
    session: int


class ProcessTree(Check):
    def inspect(self, saving: Saving) -> Iterator[Finding]:
        pids, namespaces = saving.survey.pids, _namespaces(saving.pid)
        for pid in pids:
            yield from _of_process(pid, saving.survey.threads[pid], namespaces)
        kin = {pid: _kin(pid) for pid in pids}
        for pid in (each for each in pids if not _gets_its_session_back(each, kin, saving.pid)):
            message = "a process was adopted out of its session, which CRIU cannot make again"
            remedy = "Have the daemon stay in the foreground, or let the container's first process adopt it"
            yield blame.on_process(
                pid, "adopted", _REFUSED, message, remedy, may_pass=process.state(pid) == "Z"
            )

    def explain(self, saving: Saving) -> Iterator[Finding]:
        holders = [each for each in saving.survey.descriptors if each.target == "/dev/tty"]
        if holders and explain.has_said(saving.images / "dump.log", "ctty inheritance detected"):
            message = "the job has {} open on a terminal that several processes share, which CRIU cannot save"
            remedy = "Run the work outside tmux, screen or an interactive shell, or give it pipes"
            yield blame.on_holder(holders[0], "terminal", _REFUSED, message, remedy)


def _of_process(pid: int, threads: list[int], namespaces: Mapping[str, str]) -> Iterator[Finding]:
    def refused(kind: str, message: str, remedy: str, *, may_pass: bool = False) -> Finding:
        return blame.on_process(pid, kind, _REFUSED, message, remedy, may_pass=may_pass)

    if process.state(pid) == "Z":
        if threads[1:]:
            message = "a process's main thread has ended while its others run, which CRIU cannot save"
            yield refused("main_thread", message, "Have the main thread wait for the others", may_pass=True)
        return
    if any(map(process.is_traced, threads)):
        message = "a process is being traced, as by gdb, strace or PRoot, so CRIU cannot stop it"
        yield refused("traced", message, "Detach the tracer, or run the job without it", may_pass=True)
    own = {_NAMESPACES[kind] for kind, it in _namespaces(pid).items() if it != namespaces.get(kind)}
    if own:
        message = (
            f"a process has a {' and a '.join(sorted(own))} namespace of its own, which CRIU cannot save"
        )
        remedy = "Turn the program's sandbox off, or let that process end before the checkpoint"
        yield refused("namespace", message, remedy, may_pass=True)
    if any(_stands_apart(each, pid) for each in threads if each != pid):
        message = "a thread has descriptors, a directory or a namespace of its own, which CRIU would drop"
        yield refused("thread_apart", message, "Have a process do that work, and not a thread", may_pass=True)


def _namespaces(pid: int) -> dict[str, str]:
    """One for children that has no process yet has no name."""
    found = {}
    for kind in _NAMESPACES:
        try:
            found[kind] = os.readlink(f"/proc/{pid}/ns/{kind}")
        except FileNotFoundError:
            found[kind] = ""
    return found


def _stands_apart(thread: int, pid: int) -> bool:
    with contextlib.suppress(OSError):
        links = (
            os.readlink(f"/proc/{thread}/{it}") != os.readlink(f"/proc/{pid}/{it}") for it in _PER_THREAD
        )
        return any(links) or not libc.share_descriptors(thread, pid)
    return False


def _kin(pid: int) -> _Kin:
    sessions = process.status(pid, "NSsid").split() or ["0"]
    return _Kin(int(process.status(pid, "PPid") or 0), sessions[0] == str(pid), int(sessions[-1]))


def _gets_its_session_back(pid: int, kin: Mapping[int, _Kin], init: int) -> bool:
    """A session is only inherited. CRIU makes one whose leader is no ancestor only for a child of init."""
    session, parent = kin[pid].session, kin[pid].parent
    if kin[pid].leads or parent not in kin or parent == init or kin[parent].session == session:
        return True
    # An ancestor may have forked it before that ancestor called setsid.
    while parent in kin and kin[parent].leads and kin[parent].session != session:
        parent = kin[parent].parent
    return parent in kin and kin[parent].session == session
