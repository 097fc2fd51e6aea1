"""What a member shares with others in its pod, and what each of their dumps would have a copy of."""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tardis.bundle import binds
from tardis.carry import blame, details
from tardis.carry.base import Check, Repair
from tardis.carry.process import namespaces
from tardis.carry.situation import Restoring, Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.linux import descriptors, process, worker
from tardis.records import stored
from tardis.undo.folder import Folder, unless_gone

_DETAILS = "fifos"


@stored("paths")
class Fifos(NamedTuple):
    """In the container: those on volumes that another member had open too."""

    paths: tuple[str, ...]


class PodSharing(Check, Repair):
    def inspect(self, saving: Saving) -> Iterator[Finding]:
        if not (others := _siblings(saving)):
            return
        theirs = {inode for init in others for inode in _held(process.tree(init), deleted=True)}
        for inode, (pid, name) in _held(saving.survey.pids, deleted=True).items():
            if inode in theirs:
                message = (
                    f"another container has {blame.shorten(name)} too, and each would get a copy of its own"
                )
                yield blame.on_process(pid, "shared", Verdict.WRONG, message, "Leave the file its name")
        if any(namespaces.share(saving.pid, init, "ipc") for init in others) and _has_system_v(saving.pid):
            message = "its pod has System V objects, which a second container's restore cannot make again"
            yield Finding("shared", Verdict.REFUSED, message, "Use /dev/shm, or enable only one container")

    def note(self, saving: Saving) -> None:
        theirs = {inode for init in _siblings(saving) for inode in _held(process.tree(init), deleted=False)}
        ours = _held(saving.survey.pids, deleted=False) if theirs else {}
        if paths := tuple(name for inode, (_, name) in ours.items() if inode in theirs):
            details.write(saving.images, _DETAILS, Fifos(paths))

    @contextlib.contextmanager
    def during_restore(self, restoring: Restoring) -> Iterator[None]:
        """CRIU fills a FIFO with what was unread. A member that is there already has kept the same bytes."""
        mounted, then = binds.of(restoring.bundle), details.read(restoring.images, _DETAILS, Fifos)
        for path in then.paths if then else ():
            if point := binds.innermost(path, mounted):
                _empty(mounted[point].source, path.removeprefix(point).lstrip("/"))
        yield


def _siblings(saving: Saving) -> list[int]:
    """The first processes of the members that share the job's network."""
    networks = {each.network for each in saving.members if each.run == saving.record.run}
    runs = {each.run for each in saving.members if each.network in networks} - {saving.record.run}
    found = saving.node.state.records() if runs else ()
    return [each.init.pid for each in found if each.run in runs and each.init]


def _held(pids: list[int], *, deleted: bool) -> dict[tuple[int, int], tuple[int, str]]:
    """A holder and the name of each deleted file that they have open or mapped, or else of each FIFO."""
    found = {}
    for pid in pids:
        for link in (it for kind in ("fd", "map_files") for it in Path(f"/proc/{pid}/{kind}").glob("*")):
            with contextlib.suppress(OSError):
                if (name := os.readlink(link)).startswith("/") and name.endswith(" (deleted)") == deleted:
                    held = link.stat()
                    if stat.S_ISREG(held.st_mode) if deleted else stat.S_ISFIFO(held.st_mode):
                        found[held.st_dev, held.st_ino] = pid, name
    return found


def _has_system_v(pid: int) -> bool:
    def look() -> bool:
        namespaces.enter(pid, "ipc")
        return any(each.read_text().count("\n") > 1 for each in Path("/proc/sysvipc").iterdir())

    return worker.Worker(look).result(10, worker.KilledError("the pod's IPC namespace could not be entered"))


def _empty(volume: Path, path: str) -> None:
    with unless_gone(), contextlib.closing(Folder.of(volume)) as folder, folder.opened(path) as found:
        if stat.S_ISFIFO(os.fstat(found).st_mode):
            with descriptors.owned(os.open(f"/proc/self/fd/{found}", os.O_RDONLY | os.O_NONBLOCK)) as fifo:
                if size := descriptors.unread(fifo):
                    os.read(fifo, size)
