"""What an inspection of a running job has found in the way of its next move."""

from __future__ import annotations

import enum
from collections.abc import Iterable
from dataclasses import dataclass

from tardis.errors import CheckpointError, Reason
from tardis.records import stored

MAX_FINDINGS = 20
# The reasons of a failed checkpoint that lie with the job, and not with its node or its store.
_THE_JOBS_OWN = Reason.UNSUPPORTED, Reason.CRIU_FAILED, Reason.EXEC_PROCESSES, "layer_failed"


class Verdict(enum.StrEnum):
    """Worst first."""

    # No checkpoint can be taken.
    REFUSED = "refused"
    # The job would fail or go wrong after a restore, so no checkpoint is taken.
    WRONG = "wrong"
    # A checkpoint would restore where it was taken, and not in a new container on another node.
    LOST = "lost"
    # The job survives, and this is worth knowing.
    NOTE = "note"


@stored("kind verdict message remedy subject process pid may_pass")
@dataclass(frozen=True)
class Finding:
    kind: str
    verdict: Verdict
    message: str
    remedy: str
    # The file or the address.
    subject: str = ""
    process: str = ""
    # As the container sees it.
    pid: int = 0
    # A job is often in this state for only a moment.
    may_pass: bool = False

    @property
    def refuses(self) -> bool:
        return self.verdict in (Verdict.REFUSED, Verdict.WRONG)

    def __str__(self) -> str:
        return f"{self.message} (process {self.process}, pid {self.pid})" if self.pid else self.message


class ObstacleError(CheckpointError):
    reason = Reason.UNSUPPORTED
    findings: tuple[Finding, ...] = ()

    @property
    def may_pass(self) -> bool:
        return all(each.may_pass for each in self.findings if each.refuses)


def ranked(found: Iterable[Finding]) -> tuple[Finding, ...]:
    """Worst first, and one for each thing that is in the way. No kind is crowded out by another's number."""
    kinds: dict[str, dict[str, Finding]] = {}
    for each in found:
        kinds.setdefault(each.kind, {}).setdefault(each.subject, each)
    turns = [(turn, each) for same in kinds.values() for turn, each in enumerate(same.values())]
    kept = [each for _, each in sorted(turns, key=lambda pair: pair[0])][:MAX_FINDINGS]
    return tuple(sorted(kept, key=lambda each: list(Verdict).index(each.verdict)))


def risks(found: Iterable[Finding]) -> list[Finding]:
    return [each for each in found if each.verdict != Verdict.NOTE]


def refusal(found: tuple[Finding, ...], hint: str = "") -> ObstacleError:
    """The error for a checkpoint that `found`, which is ranked, stands in the way of."""
    first, more = found[0], sum(each.refuses for each in found[1:])
    error = ObstacleError(
        f"{first}, and `tardis check` lists {more} more" if more else str(first),
        hint=f"{first.remedy}. {hint}" if hint else first.remedy,
        reason=Reason.LISTING_UNFINISHED if first.kind == "listing" and not more else "",
    )
    error.findings = found
    return error


def behind(error: Exception) -> tuple[Finding, ...] | None:
    """What a failed checkpoint says of the job. None if the cause lies elsewhere."""
    if isinstance(error, ObstacleError):
        return error.findings
    if getattr(error, "reason", "") not in _THE_JOBS_OWN:
        return None
    remedy = "Have the job do without that, or close it in TARDIS_BEFORE_CHECKPOINT"
    return (Finding("other", Verdict.REFUSED, getattr(error, "message", "")[:1000], remedy),)
