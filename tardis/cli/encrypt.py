"""`tardis encrypt`: encrypt what was stored before the nodes had a key."""

from __future__ import annotations

import click

from tardis.admin import encryption
from tardis.checkpoint import keys
from tardis.cli import exits, jobs, output
from tardis.errors import TardisError


@click.command("encrypt")
@click.argument("names", nargs=-1, metavar="[JOB]...", shell_complete=jobs.complete)
@click.option("--all", "everything", is_flag=True, help="Every job that has anything in the clear.")
@jobs.store_option
def command(names: tuple[str, ...], everything: bool, store: str | None) -> None:
    """Encrypt what jobs stored without a key. Exits 0 once nothing of theirs is in the clear.

    This vouches for it: nodes restore it as root, whoever wrote it.
    A job that runs on this node gets a new checkpoint, and runs on.
    """
    if bool(names) == everything:
        raise click.UsageError("Name a job, or pass --all.")
    node = jobs.begin(changes=True)
    if not (key := keys.load(node).for_writing):
        raise keys.missing("encrypting")
    chosen, errors = jobs.chosen(names, store, node, to_change=True)
    for job in (each for each in chosen if encryption.in_the_clear(each.summary)):
        try:
            encryption.encrypt(job, key, node)
            output.say(f"{job.store.job}: encrypted.")
        except TardisError as error:
            errors.append(error)
            output.complain(error)
    if not errors:
        output.say("Nothing is left in the clear.")
    raise exits.after(errors)
