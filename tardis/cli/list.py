"""`tardis list`: the jobs in every store that this node knows."""

from __future__ import annotations

import contextlib

import click

from tardis import units
from tardis.admin.inventory import JobStatus
from tardis.cli import exits, jobs, output
from tardis.errors import TardisError
from tardis.lifecycle.save import forecast
from tardis.node.context import Node
from tardis.store.model import Kind


@click.command("list")
@jobs.store_option
@output.json_option
def command(store: str | None, as_json: bool) -> None:
    """List the jobs in every store that this node knows.

    AGE is that of the current checkpoint. SIZE is all that the job has, with shared data counted once.
    LAST is how long a last checkpoint would now take, if the job runs on this node.
    """
    found = jobs.look_around(store, node := jobs.begin(changes=False))
    last = _forecasts(node)
    present = [job for job in found.jobs if not job.is_empty]
    if as_json:
        output.as_json(
            [jobs.describe(job) | {"last_checkpoint_seconds": last.get(_run(job))} for job in present]
        )
    elif present:
        output.table(
            ("JOB", "STATE", "AGE", "SIZE", "ALSO", "HOLDER", "STORE", "LAST"),
            (_row(job, last.get(_run(job))) for job in present),
        )
        for job in (job for job in present if job.summary.left_behind):
            output.note(f"{job.store.job} has left a run with more progress behind: `tardis why` says more")
    elif found.stores:
        output.say(f"No job is stored in {', '.join(map(str, found.stores))}.")
    raise exits.after(found.failures)


def _forecasts(node: Node) -> dict[str, float]:
    """Seconds, by run. Only root can read the records."""
    with contextlib.suppress(TardisError, OSError):
        running = (each for each in node.state.records() if each.has_process and each.alive())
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
