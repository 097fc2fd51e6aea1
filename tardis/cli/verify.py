"""`tardis verify`: read every byte of checkpoints, as a restore does."""

from __future__ import annotations

import click

from tardis import units
from tardis.checkpoint import contents, manifest
from tardis.checkpoint.summary import SAVED, Item, following
from tardis.cli import exits, jobs, output
from tardis.errors import TardisError
from tardis.lifecycle import survey
from tardis.lifecycle.survey import Standing
from tardis.settings import Settings


@click.command("verify")
@click.argument("names", nargs=-1, metavar="[JOB]...", shell_complete=jobs.complete)
@click.option("--all", "everything", is_flag=True, help="Every job that has a checkpoint.")
@click.option("--aside", is_flag=True, help="Also the checkpoints that were set aside.")
@jobs.store_option
@output.json_option
def command(names: tuple[str, ...], everything: bool, aside: bool, store: str | None, as_json: bool) -> None:
    """Check that checkpoints are whole. Exits 6 if one is not."""
    if bool(names) == everything:
        raise click.UsageError("Name a job, or pass --all.")
    settings = jobs.begin(changes=False)
    errors: list[TardisError] = []
    if everything:
        found = jobs.look_around(store, settings)
        chosen, errors = found.jobs, list(found.failures)
    else:
        chosen = jobs.find(names, store, settings, to_change=False)
    results = []
    for job in chosen:
        items = [i for i in job.summary.items if i == job.summary.current or (aside and i.kind != SAVED)]
        if names and not items:
            errors.append(jobs.no_checkpoint(job))
            output.complain(errors[-1])
        for listed in items:
            item, error = _verify(job, listed, settings)
            errors += [error] if error else []
            verdict = {"whole": not error, "reason": error and error.reason, "problem": error and str(error)}
            results.append({"job": str(job.store.job), **jobs.describe_item(item), **verdict})
            if not as_json:
                output.say(f"{job.store.job} {item.name}: {error or f'whole, {units.show_size(item.size)}'}")
    if as_json:
        output.as_json(results)
    elif not results and not errors:
        output.say("There is no checkpoint to check.")
    raise exits.after(errors)


def _verify(job: Standing, item: Item, settings: Settings) -> tuple[Item, TardisError | None]:
    def work() -> tuple[Item, TardisError | None]:
        checking = item

        def check(each: Item) -> None:
            nonlocal checking
            checking = each
            try:
                contents.check(job.summary, each.path)
            except FileNotFoundError:
                raise manifest.damaged("it is gone") from None

        try:
            following(job.store, item, check)
        except TardisError as error:
            return checking, error
        return checking, None

    try:
        return survey.on(job.store.base, settings, work)
    except TardisError as error:
        return item, error
