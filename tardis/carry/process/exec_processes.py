"""The processes that were exec'd into a container. CRIU saves only the tree of its first process."""

from __future__ import annotations

from collections.abc import Iterator

from tardis import log
from tardis.bundle import engine
from tardis.carry.base import Check
from tardis.carry.situation import Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.errors import CheckpointError
from tardis.linux import process


class ExecProcesses(Check):
    def inspect(self, saving: Saving) -> Iterator[Finding]:
        # Under Guardian, work may have started since the first look.
        if names := _left_out(saving):
            remedy = "Start the job's work from its first process"
            yield Finding("exec", Verdict.NOTE, _sentence(names), remedy)


def warn(saving: Saving) -> None:
    if names := _left_out(saving):
        log.warning("checkpoint.exec_left", _sentence(names), processes=names[:20])


def _left_out(saving: Saving) -> list[str]:
    if others := {*saving.running.pids()} - {*saving.survey.pids}:
        # A job that runs may have forked since the survey.
        others -= {*process.tree(saving.pid)}
    names = [process.name(pid) for pid in sorted(others) if process.Process.of(pid).alive()]
    if names and engine.is_guardian(saving.bundle):
        message = f"Guardian runs a container's work by exec, and {_sentence(names)}"
        raise CheckpointError(message, reason="exec_processes")
    return names


def _sentence(names: list[str]) -> str:
    return f"exec'd processes are not part of a checkpoint: {', '.join(names[:20])}"
