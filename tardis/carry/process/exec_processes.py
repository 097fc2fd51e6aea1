"""The processes that were exec'd into a container. CRIU saves only those that have a keeper."""

from __future__ import annotations

from collections.abc import Iterator

from tardis import log
from tardis.bundle import engine
from tardis.carry import blame
from tardis.carry.base import Check
from tardis.carry.situation import Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.errors import CheckpointError, Reason
from tardis.execs import keeper
from tardis.linux import process
from tardis.linux.descriptors import Descriptor


class ExecProcesses(Check):
    def inspect(self, saving: Saving) -> Iterator[Finding]:
        # Under Guardian, work may have started since the first look.
        if names := _left_out(saving):
            remedy = "Start the job's work from its first process, or give its exec TARDIS_SAVE_EXEC=1"
            yield Finding("exec", Verdict.NOTE, _sentence(names), remedy)
        for held in _streams_of_ended_execs(saving):
            message = "a process has the streams of an exec that has ended, which nobody would read"
            remedy = "Give it files or /dev/null as its streams, or keep it in the exec's foreground"
            yield blame.on_holder(held, "exec_streams", Verdict.REFUSED, message, remedy, may_pass=True)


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
        raise CheckpointError(message, reason=Reason.EXEC_PROCESSES)
    return names


def _streams_of_ended_execs(saving: Saving) -> list[Descriptor]:
    dismissed = {*filter(keeper.is_dismissed, keeper.among(saving.survey.pids))}
    pipes = [each for each in saving.survey.descriptors if dismissed and each.target.startswith("pipe:")]
    theirs = {each.target for each in pipes if each.pid in dismissed}
    return [each for each in pipes if each.target in theirs and each.pid not in dismissed][:1]


def _sentence(names: list[str]) -> str:
    return f"exec'd processes are not part of a checkpoint: {', '.join(names[:20])}"
