"""`tardis rm`: remove what a job has on its store."""

from __future__ import annotations

import click

from tardis import units
from tardis.admin import edits
from tardis.admin.inventory import JobStatus
from tardis.admin.summary import Item
from tardis.cli import exits, jobs, output
from tardis.errors import StorageError, TardisError
from tardis.store.model import Kind


@click.command("rm")
@click.argument("names", nargs=-1, required=True, metavar="JOB...", shell_complete=jobs.complete)
@click.option("--aside", is_flag=True, help="Keep the current checkpoint, and remove the rest.")
@click.option("--only", metavar="NAME", help="Remove this alone: any name that `inspect` shows.")
@jobs.store_option
@output.json_option
def command(names: tuple[str, ...], aside: bool, only: str | None, store: str | None, as_json: bool) -> None:
    """Remove jobs' checkpoints, so that they start afresh.

    Those that are kept or were set aside go too, and files that a restore wound back. The work directory and
    stored results stay. A running job's current checkpoint cannot be removed.
    """
    if only is not None and (aside or len(names) > 1):
        raise click.UsageError("--only takes one job, and no --aside.")
    node = jobs.begin(changes=True)
    chosen = jobs.find(names, store, node, to_change=True)
    named = None if only is None else jobs.item_of(chosen[0], only)

    def pick(job: JobStatus) -> list[Item]:
        if job.summary.problem:
            raise StorageError(job.summary.problem, hint="Move it away", reason="path_refused")
        if named:
            return [item for item in job.summary.items if item.same_as(named)]
        staying = (Kind.RESULTS, Kind.CURRENT) if aside else (Kind.RESULTS,)
        return [item for item in job.summary.items if item.kind not in staying]

    removed, errors = [], []
    for job in chosen:
        try:
            if job.summary.problem and not (aside or named):
                job.store.clear_damage()
            items = edits.remove(job, pick, node, reason="removed")
            removed += [{"job": str(job.store.job), **jobs.describe_item(item)} for item in items]
            if not as_json:
                what = ", ".join(f"{item.name} ({units.show_size(item.size)})" for item in items)
                output.say(f"{job.store.job}: {f'removed {what}' if items else 'nothing to remove'}")
            edits.purge(job.store.base, node, job.store.job)
        except TardisError as error:
            errors.append(error)
            output.complain(error)
    if as_json:
        output.as_json(removed)
    raise exits.after(errors)
