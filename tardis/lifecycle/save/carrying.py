"""Every call that a checkpoint makes to the resources of `carry`, in the order in which it makes them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from tardis import log
from tardis.carry.base import Resource
from tardis.carry.situation import Saving
from tardis.checkpoint import findings
from tardis.checkpoint.findings import Finding
from tardis.lifecycle.save.savers import Sink
from tardis.lifecycle.save.subject import Subject
from tardis.linux.worker import Worker

if TYPE_CHECKING:
    from tardis.layer.overlay import Overlay


class Carried(NamedTuple):
    """What the resources have been told of a job, and what they have found in its way."""

    job: Subject
    saving: Saving
    # What they keep up while CRIU looks at the job.
    during_dump: ExitStack
    findings: tuple[Finding, ...] = ()


def trees(job: Subject) -> dict[str, Overlay | Path]:
    return {name: tree for each in job.resources for name, tree in each.trees(job.bundle).items()}


def before_dump(job: Subject, sink: Sink) -> Carried:
    saving = Saving(
        job.record,
        job.bundle,
        job.running,
        job.request.trigger,
        job.deadline,
        sink.images,
        job.scratch,
        job.request.leave_running,
        job.call.flag("tcp-established"),
        sink.archive,
    )
    for each in job.resources:
        each.before_dump(saving)
    return Carried(job, saving, ExitStack())


def dump_options(carried: Carried) -> list[str]:
    return [option for each in carried.job.resources for option in each.dump_options(carried.saving)]


def before_freeze(carried: Carried) -> None:
    for each in carried.job.resources:
        each.before_freeze(carried.saving)


def inspect(carried: Carried) -> Carried:
    """For a job that has just been frozen. A copy of `saving` forgets what was read while it ran."""
    frozen = carried._replace(saving=replace(carried.saving))
    return frozen._replace(findings=_ask(frozen, lambda each: each.inspect(frozen.saving)))


def refuse_obstacles(frozen: Carried) -> None:
    if frozen.findings and frozen.findings[0].refuses:
        raise findings.refusal(frozen.findings)


def enter_dump(frozen: Carried) -> None:
    for each in frozen.job.resources:
        frozen.during_dump.enter_context(each.during_dump(frozen.saving))


def explain(carried: Carried) -> tuple[Finding, ...]:
    """Why CRIU may have refused the job."""
    return _ask(carried, lambda each: each.explain(carried.saving))


def save(frozen: Carried) -> dict[str, Any]:
    """Returns values for fields of the manifest."""
    return {key: value for each in frozen.job.resources for key, value in each.save(frozen.saving).items()}


def edit_images(frozen: Carried) -> None:
    for each in frozen.job.resources:
        each.edit_images(frozen.saving)


def save_again(frozen: Carried) -> None:
    for each in frozen.job.resources:
        if each.must_save_again(frozen.saving):
            Worker(partial(each.save_again, frozen.saving)).result(frozen.job.deadline.left, frozen.job.late)


def make_durable(frozen: Carried) -> None:
    for each in frozen.job.resources:
        each.make_durable(frozen.saving)


def committed(frozen: Carried, kept: int) -> None:
    for each in frozen.job.resources:
        with log.tolerated("storage.cleanup_failed", "what earlier checkpoints needed was left"):
            each.committed(frozen.saving, kept)


def _ask(carried: Carried, question: Callable[[Resource], Iterable[Finding]]) -> tuple[Finding, ...]:
    job, saving = carried.job, carried.saving

    def ask() -> tuple[Finding, ...]:
        return findings.ranked(found for each in job.resources for found in question(each))

    # Only an open file on a volume can stall, and a worker would lengthen the freeze.
    if not any(map(saving.bind_of, saving.descriptors)):
        return ask()
    return Worker(ask).result(max(job.deadline.left, 1), job.late)
