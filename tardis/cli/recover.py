"""`tardis recover`: bring back a checkpoint that was set aside."""

from __future__ import annotations

import os

import click

from tardis.admin import groups
from tardis.cli import jobs, output
from tardis.store.model import Kind


@click.command("recover")
@click.argument("name", metavar="JOB", shell_complete=jobs.complete)
@click.argument("generation", required=False, metavar="[gen-N]")
@jobs.store_option
@output.json_option
def command(name: str, generation: str | None, store: str | None, as_json: bool) -> None:
    """Bring back a checkpoint that was set aside.

    The job's next container restores it. Without gen-N, it is the one that was set aside last.
    gen-N can also be one that is kept.
    A current checkpoint is set aside in its turn, and the count of crashes is reset. Stop the job first.
    A group's checkpoint is brought back for all of its members.
    """
    node = jobs.begin(changes=True)
    [job] = jobs.find([name], store, node, to_change=True)
    item, displaced = groups.recover(job, generation, node)
    set_aside = [os.path.basename(each) for each in displaced]
    if as_json:
        output.as_json({"job": str(job.store.job), "recovered": item and item.name, "set_aside": set_aside})
    elif item:
        output.say(f"{job.store.job}: {item.name}, taken {output.age(item.created)} ago, is current again.")
        if item.group:
            output.say(f"So is that checkpoint of the other members of its group, {item.group}.")
        if item.note and item.kind == Kind.ASIDE:
            output.say(f"It was set aside because {item.note}.")
        if set_aside:
            output.say(f"{', '.join(set_aside)} was set aside for it.")
    else:
        output.say(f"{job.store.job}: the count of crashes was reset, so its checkpoint is tried again.")
