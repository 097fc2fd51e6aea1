"""Whether the job has only ever been told of its CPU baseline. CRIU drops the trap that sees to that."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tardis.bundle import cpuid_trap
from tardis.carry import details
from tardis.carry.base import Check, Repair
from tardis.carry.situation import Restoring, Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.execs import program
from tardis.linux import process
from tardis.linux.survey import Survey
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.records import stored

_DETAILS = "cpuid"


@stored("is_whole")
class Trap(NamedTuple):
    """Each process that has the library's shared mapping has been trapped all its life."""

    # No process lacks it.
    is_whole: bool


class CpuidTrap(Check, Repair):
    def inspect(self, saving: Saving) -> Iterator[Finding]:
        if not (level := saving.record.cpu_baseline):
            return
        message = f"the job restores only on a CPU with all of this one's features, and not on any of {level}"
        if not holds(saving.record, saving.node).exists():
            remedy = "Start it on nodes that have Tardis's package, and the CPU flag cpuid_fault"
            yield Finding("cpu", Verdict.NOTE, f"{message}, since it could see them", remedy)
        elif pids := _untrapped(saving.survey, level):
            remedy = "Use a program that is linked dynamically, and leave it Tardis's variables"
            who = process.name(pids[0]), process.inner_pid(pids[0])
            yield Finding("cpu", Verdict.NOTE, f"{message}, since a process can see them", remedy, "", *who)

    def note(self, saving: Saving) -> None:
        if (level := saving.record.cpu_baseline) and holds(saving.record, saving.node).exists():
            details.write(saving.images, _DETAILS, Trap(not _untrapped(saving.survey, level)))

    def processes_made(self, restoring: Restoring, survey: Survey) -> None:
        if cpuid_trap.is_possible():
            is_due(restoring.record, restoring.node).touch()


def has_hidden_all(images: Path) -> bool:
    return bool((found := details.read(images, _DETAILS, Trap)) and found.is_whole)


def holds(record: Record, node: Node) -> Path:
    """A file that is there if the container's processes that have the library are trapped."""
    return node.state.directory(record.container) / "cpuid-trapped"


def is_due(record: Record, node: Node) -> Path:
    """A file that is there while restored processes have yet to be trapped again, and have not run."""
    return node.state.directory(record.container) / "cpuid-due"


def forget(record: Record, node: Node) -> None:
    """After a restore that failed."""
    for path in holds(record, node), is_due(record, node):
        path.unlink(missing_ok=True)


def mapping(pid: int, level: str) -> range | None:
    """Where a process has the library's shared mapping."""
    for words in map(str.split, process.read(pid, "maps").splitlines()):
        if words[1] == "r-xs" and words[5:] and words[5].endswith(cpuid_trap.inside(level)):
            return range(*(int(each, 16) for each in words[0].split("-")))
    return None


def _untrapped(survey: Survey, level: str) -> list[int]:
    living = (pid for pid in survey.pids if process.state(pid) not in ("Z", "X"))
    return [pid for pid in living if process.name(pid) != program.NAME and not mapping(pid, level)]
