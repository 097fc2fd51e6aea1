"""`tardis list`: the jobs in every store that this node knows."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable

import click

from tardis import units
from tardis.admin.inventory import JobStatus
from tardis.cli import exits, jobs, output
from tardis.errors import TardisError
from tardis.lifecycle.save import forecast
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.store.model import Kind


@click.command("list")
@jobs.store_option
@output.json_option
def command(store: str | None, as_json: bool) -> None:
    """List the jobs in every store that this node knows.

    AGE is that of the current checkpoint. SIZE is all that the job has, with shared data counted once.
    LAST is how long a last checkpoint would now take, if the job runs on this node.
    GROUP names the group that it is saved with.
    """
    found = jobs.look_around(store, node := jobs.begin(changes=False))
    running = _running(node)
    last = _forecasts(running.values(), node)
    present = [job for job in found.jobs if not job.is_empty]
    groups = [_group(job, running.get(_run(job))) for job in present]
    if as_json:
        output.as_json(
            [
                jobs.describe(job) | {"last_checkpoint_seconds": last.get(_run(job)), "group": group}
                for job, group in zip(present, groups, strict=True)
            ]
        )
    elif present:
        rows = ((*_row(job, last.get(_run(job))), group) for job, group in zip(present, groups, strict=True))
        head = "JOB", "STATE", "AGE", "SIZE", "ALSO", "HOLDER", "STORE", "LAST", *["GROUP"] * any(groups)
        output.table(head, (row[: len(head)] for row in rows))
        for record in (each for each in running.values() if each.standstill):
            output.note(f"{record.job} waits, frozen, for the others of its group")
        for job in (job for job in present if job.summary.left_behind):
            output.note(f"{job.store.job} has left a run with more progress behind: `tardis why` says more")
    elif found.stores:
        output.say(f"No job is stored in {', '.join(map(str, found.stores))}.")
    raise exits.after(found.failures)


def _running(node: Node) -> dict[str, Record]:
    """By run. Only root can read the records."""
    with contextlib.suppress(TardisError, OSError):
        return {each.run: each for each in node.state.records() if each.has_process and each.alive()}
    return {}


def _group(job: JobStatus, record: Record | None) -> str | None:
    return record.group if record else job.summary.current.group if job.summary.current else None


def _forecasts(running: Iterable[Record], node: Node) -> dict[str, float]:
    """Seconds, by run."""
    with contextlib.suppress(TardisError, OSError):
        return {each.run: round(forecast.of(each, node).seconds, 1) for each in running}
    return {}


def _run(job: JobStatus) -> str:
    return job.holder.run if job.holder else ""


def _row(job: JobStatus, last: float | None) -> tuple[object, ...]:
    summary, holder = job.summary, job.holder
    behind = len(summary.left_behind)
    counts = {
        "left-behind": behind,
        Kind.KEPT: len(summary.of_kind(Kind.KEPT)),
        Kind.ASIDE: len(summary.of_kind(Kind.ASIDE)) - behind,
        Kind.SAVED: len(summary.of_kind(Kind.SAVED)),
        Kind.RESULTS: len(summary.of_kind(Kind.RESULTS)),
    }
    also = [f"{count} {kind}" for kind, count in counts.items() if count]
    return (
        job.store.job,
        job.state,
        summary.current and output.age(summary.current.created),
        units.show_size(summary.size) if summary.items else None,
        ", ".join(also) or None,
        holder and f"{holder.pod or holder.container[:40] or 'tardis'}@{holder.host}",
        job.store.base,
        last and f"{last:.0f}s",
    )
