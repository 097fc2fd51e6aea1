"""`tardis checkpoint`: checkpoint running containers by hand, under any engine."""

from __future__ import annotations

import json

import click
from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn, TimeElapsedColumn

from tardis import log, units
from tardis.cli import output, running
from tardis.lifecycle import node_fate
from tardis.lifecycle.save import batch
from tardis.node.context import Node
from tardis.node.record import Trigger


@click.command("checkpoint")
@click.argument("names", nargs=-1, metavar="[JOB]...", shell_complete=running.complete)
@click.option("--all", "everything", is_flag=True, help="Every enabled container that runs on this node.")
@click.option("--leave-running", is_flag=True, help="Let the container run on afterwards.")
@click.option("--shutdown", is_flag=True, help="Do nothing unless the system is going down.")
@click.option("--json", "as_json", is_flag=True, help="Print the outcomes as JSON.")
def command(
    names: tuple[str, ...], everything: bool, leave_running: bool, shutdown: bool, as_json: bool
) -> None:
    """Checkpoint running jobs, which ends their containers.

    JOB is NAMESPACE/JOB, a job's name, or a container's id. A container whose checkpoint fails runs on.
    """
    if bool(names) == everything:
        raise click.UsageError("Name a job, or pass --all.")
    if shutdown and not node_fate.is_shutting_down(10):
        return
    node = Node.load()
    log.setup(node, "cli")
    entries = batch.smallest_first(running.choose(names, node))
    console = Console(stderr=True)
    label = TextColumn("{task.description}", markup=False)
    columns = label, BarColumn(), DownloadColumn(True), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        bars = {
            e.record.run: progress.add_task(units.show_text(e.record.job), total=e.expected or None)
            for e in entries
        }

        def changed(entry: batch.Member) -> None:
            # What is left once the memory is dumped is the sync, so the bar stops short until then.
            done = entry.expected if entry.outcome else min(entry.dumped, entry.expected * 0.95)
            progress.update(bars[entry.record.run], completed=done)

        trigger = Trigger.SHUTDOWN if shutdown else Trigger.MANUAL
        batch.run(entries, node.state, trigger, node.checkpoint_timeout, leave_running, changed)
    if shutdown:
        entries = [entry for entry in entries if not entry.had_ended]
    _report(entries, leave_running, as_json)
    raise SystemExit(0 if all(entry.succeeded for entry in entries) else 1)


def _report(entries: list[batch.Member], leave_running: bool, as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps([{"job": log.plain(e.record.job), **e.outcome} for e in entries], indent=2))
        return
    if not entries:
        output.say("No enabled container runs on this node.")
    for entry in entries:
        if entry.succeeded:
            size, fate = units.show_size(entry.outcome["bytes"]), "runs on" if leave_running else "has ended"
            output.say(f"{entry.record.job}: saved {size}. The container {fate}.")
        else:
            click.echo(units.show_text(f"{entry.record.job}: not saved: {entry.outcome['error']}"), err=True)
