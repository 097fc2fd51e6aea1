"""A container's processes as /proc shows them, and those among them that CRIU does not save."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from tardis import log
from tardis.bundle import engine
from tardis.carry.base import Resource
from tardis.errors import CheckpointError
from tardis.linux import process
from tardis.runc.status import Status

if TYPE_CHECKING:
    from tardis.carry.situation import Saving
    from tardis.checkpoint.findings import Finding


class ExecProcesses(Resource):
    def before_dump(self, saving: Saving) -> None:
        if names := _left_out(saving):
            log.warning("checkpoint.exec_left", _sentence(names), processes=names[:20])

    def inspect(self, saving: Saving) -> Iterator[Finding]:
        from tardis.checkpoint.findings import Finding, Verdict

        # Under Guardian, work may have started since the first look.
        if names := _left_out(saving):
            yield Finding(
                "exec", Verdict.NOTE, _sentence(names), "Start the job's work from its first process"
            )


def _left_out(saving: Saving) -> list[str]:
    if (names := started_by_exec(saving.running)) and engine.is_guardian(saving.bundle):
        message = f"Guardian runs a container's work by exec, and {_sentence(names)}"
        raise CheckpointError(message, reason="exec_processes")
    return names


def _sentence(names: list[str]) -> str:
    return f"exec'd processes are not part of a checkpoint: {', '.join(names[:20])}"


def tree(running: Status) -> list[int]:
    """The processes that CRIU saves."""
    return [running.init.pid, *process.descendants(running.init.pid)]


def by_inner_pid(init: int) -> dict[int, int]:
    """The node's id for each of a job's processes and threads, by the id that the job knows."""
    threads = (thread for pid in (init, *process.descendants(init)) for thread in process.threads(pid))
    return {process.inner_pid(each): each for each in threads}


def started_by_exec(running: Status) -> list[str]:
    """Their names. Their parent is outside the container, so they are not in init's tree."""
    pids, saved = running.pids(), set(tree(running))
    others = [pid for pid in pids if pid not in saved and process.Process.of(pid).alive()]
    return [process.name(pid) for pid in others]


def descriptor_names(pids: Sequence[int]) -> dict[str, int]:
    """What their descriptors are called, each with its device number if it is a device, and else 0."""
    found = {}
    for link, target in descriptors(pids):
        found[target] = 0
        if target.startswith("/dev/"):  # Anything else may be on a network that does not answer.
            with contextlib.suppress(OSError):
                found[target] = os.stat(link).st_rdev
    return found


def descriptors(pids: Sequence[int]) -> Iterator[tuple[str, str]]:
    """The link in /proc of each open descriptor, and what it leads to."""
    for pid in pids:
        with contextlib.suppress(OSError):
            for entry in list(os.scandir(f"/proc/{pid}/fd")):
                with contextlib.suppress(OSError):
                    yield entry.path, os.readlink(entry.path)
