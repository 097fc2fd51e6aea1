"""`tardis verify`: read every byte of checkpoints, as a restore does."""

from __future__ import annotations

import click

from tardis import units
from tardis.admin import contents
from tardis.admin.inventory import JobStatus
from tardis.admin.summary import Item, following
from tardis.checkpoint import keys
from tardis.checkpoint.keys import Keys
from tardis.cli import exits, jobs, output
from tardis.errors import TardisError


@click.command("verify")
@click.argument("names", nargs=-1, metavar="[JOB]...", shell_complete=jobs.complete)
@click.option("--all", "everything", is_flag=True, help="Every job that has a checkpoint.")
@click.option("--aside", is_flag=True, help="Also the checkpoints that are kept, or were set aside.")
@jobs.store_option
@output.json_option
def command(names: tuple[str, ...], everything: bool, aside: bool, store: str | None, as_json: bool) -> None:
    """Check that checkpoints are whole. Exits 6 if one is not."""
    if bool(names) == everything:
        raise click.UsageError("Name a job, or pass --all.")
    node = jobs.begin(changes=False)
    chosen, errors = jobs.chosen(names, store, node, to_change=False)
    results, node_keys = [], keys.load(node)
    for job in chosen:
        items = [i for i in job.summary.items if i == job.summary.current or (aside and i.kind.is_checkpoint)]
        if names and not items:
            errors.append(jobs.no_checkpoint(job))
            output.complain(errors[-1])
        for listed in items:
            item, error = _verify(job, listed, node_keys)
            errors += [error] if error else []
            verdict = {"whole": not error, "reason": error and error.reason, "problem": error and str(error)}
            results.append({"job": str(job.store.job), **jobs.describe_item(item), **verdict})
            if not as_json:
                output.say(f"{job.store.job} {item.name}: {error or f'whole, {units.show_size(item.size)}'}")
            if item.is_encrypted and not error and not node_keys.all:
                output.note(f"without its key, {item.name} was only compared with its checksums")
    if as_json:
        output.as_json(results)
    elif not results and not errors:
        output.say("There is no checkpoint to check.")
    raise exits.after(errors)


def _verify(job: JobStatus, item: Item, node_keys: Keys) -> tuple[Item, TardisError | None]:
    """The checkpoint that was read, which is a later one if the job has replaced `item`, and its fault."""
    checking = item

    def check(each: Item) -> None:
        nonlocal checking
        contents.check(job.store, checking := each, node_keys)

    try:
        following(job.store, item, check)
    except TardisError as error:
        return checking, error
    return checking, None
