"""`tardis inspect`: what a checkpoint holds, and whether it would be restored on this node."""

from __future__ import annotations

import collections
import os
import shlex

import click

from tardis import records, units
from tardis.admin import contents
from tardis.admin.contents import Examined, Obstacle
from tardis.admin.inventory import JobStatus
from tardis.admin.summary import Item, Summary, following, freed_by, summarise
from tardis.checkpoint import findings, keys
from tardis.checkpoint.findings import Finding
from tardis.checkpoint.keys import Keys
from tardis.cli import exits, jobs, output
from tardis.layer.listing import Listing
from tardis.store.deadline import with_deadline
from tardis.store.interface import JobStore

_SHOWN = 20


@click.command("inspect")
@click.argument("name", metavar="JOB", shell_complete=jobs.complete)
@click.argument("generation", required=False, metavar="[gen-N]")
@click.option("--files", "all_files", is_flag=True, help=f"List every changed file, not the first {_SHOWN}.")
@click.option("--quick", is_flag=True, help="Do not read the images to check them.")
@jobs.store_option
@output.json_option
def command(
    name: str, generation: str | None, all_files: bool, quick: bool, store: str | None, as_json: bool
) -> None:
    """Show what a checkpoint holds, and if it would restore here.

    Exits 6 if it would not, or if the job has none.
    """
    node = jobs.begin(changes=False)
    [job] = jobs.find([name], store, node, to_change=False)
    if item := jobs.checkpoint_of(job, generation):
        item, found = _examine(job.store, job.summary, item, not quick, keys.load(node))
    else:
        message = job.summary.problem or "the job has no current checkpoint"
        found = Examined(None, None, (Obstacle(reason="not_found", message=message),))
    obstacles = list(found.obstacles)
    if job.state == "finished" and not generation:
        obstacles.append(Obstacle(reason="finished", message="the job has finished"))
    if as_json:
        verdict = {"restorable": not obstacles, "obstacles": [vars(each) for each in obstacles]}
        output.as_json({**jobs.describe(job), "checkpoint": item and _describe(item, found), **verdict})
    else:
        _show(job, item, found, all_files)
        _show_verdict(job, obstacles, found.manifest.findings if found.manifest else (), quick)
    raise SystemExit(exits.UNUSABLE if obstacles else 0)


@with_deadline
def _examine(
    store: JobStore, summary: Summary, item: Item, read_all: bool, node_keys: Keys
) -> tuple[Item, Examined]:
    def examine(each: Item) -> tuple[Item, Examined]:
        found = contents.examine(summary, each, read_all=read_all, keys=node_keys)
        if found.obstacles and not any(each.same_as(now) for now in summarise(store).items):
            raise FileNotFoundError(each.path)
        return each, found

    return following(store, item, examine)


def _changes(layer: Listing) -> dict[str, list[str]]:
    kinds = {"written": layer.files, "removed": layer.removed, "replaced": layer.replaced}
    return {kind: sorted(os.fsdecode(path[1:]) for path in paths) for kind, paths in kinds.items()}


def _describe(item: Item, found: Examined) -> dict[str, object]:
    described = jobs.describe_item(item)
    if manifest := found.manifest:
        ran_on = vars(manifest.ran_on) | {"variables": sorted(manifest.ran_on.variables)}
        described |= {key: getattr(manifest, key) for key in ("node", "tardis", "trigger", "processes")}
        described |= {"memory": manifest.memory, "open_files": manifest.open_files, "ran_on": ran_on}
        described |= {"format": manifest.format, "written": manifest.written, "key": manifest.key}
        described["members"] = [str(each.job) for each in manifest.members]
        described["findings"] = records.dump(manifest.findings)
    return described | {"layer": found.layer and {"bytes": found.layer.bytes, **_changes(found.layer)}}


def _show(job: JobStatus, item: Item | None, found: Examined, all_files: bool) -> None:
    facts: dict[str, object] = {"Job": job.store.job, "State": job.state, "Held by": job.holder}
    facts["Path"] = item.path if item else job.store.location
    if manifest := found.manifest:
        ran_on, counts = manifest.ran_on, collections.Counter(manifest.processes)
        facts |= {
            "Taken": f"{units.timestamp(manifest.created)}, {output.age(manifest.created)} ago",
            "Trigger": manifest.trigger,
            "Group": manifest.group
            and f"{manifest.group}: {', '.join(str(it.job) for it in manifest.members)}",
            "Format": manifest.format,
            "Key": manifest.key,
            "Node": f"{manifest.node}: {ran_on.architecture}, Linux {ran_on.kernel}, CRIU {ran_on.criu}",
            "Command": shlex.join(ran_on.command),
            "User": ran_on.user,
            "CPU baseline": ran_on.baseline,
            "Binds": ", ".join(point for point, kind in ran_on.mounts.items() if kind == "bind") or None,
            "Processes": ", ".join(name if n == 1 else f"{name} ({n})" for name, n in counts.items()),
            "Memory": units.show_size(manifest.memory),
            "Open results": ", ".join(manifest.open_files) or None,
        }
    facts["Stored"] = item and units.show_size(item.size)
    if item and (shared := item.size - freed_by(item, job.summary.items)):
        facts["Stored"] = f"{facts['Stored']}, of which {units.show_size(shared)} is shared"
    output.table(("", ""), [pair for pair in facts.items() if pair[1] is not None], header=False)
    if found.layer:
        changes = [(path, kind) for kind, paths in _changes(found.layer).items() for path in paths]
        output.say()
        output.say(f"Changed files: {len(changes)}, holding {units.show_size(found.layer.bytes)}")
        for path, kind in sorted(changes)[: None if all_files else _SHOWN]:
            output.say(f"  {kind:8}  {path}")
        if not all_files and changes[_SHOWN:]:
            output.say(f"  and {len(changes) - _SHOWN} more: --files lists them")
    if others := [each for each in job.summary.items if each != item]:
        output.say()
        rows = [
            (o.name, o.kind, output.age(o.created), units.show_size(o.size), o.note or o.problem or o.path)
            for o in others
        ]
        output.table(("ALSO", "KIND", "AGE", "SIZE", "NOTE"), rows)


def _show_verdict(job: JobStatus, obstacles: list[Obstacle], found: tuple[Finding, ...], quick: bool) -> None:
    output.say()
    if found:
        output.say("Found when it was taken:")
        output.findings(found)
        output.say()
    for obstacle in obstacles:
        output.say(f"It would not restore here: {obstacle.message}.")
    if not obstacles and findings.risks(found):
        output.say("It is at risk: in a new container the job may be lost, or go wrong.")
    elif not obstacles:
        whole = "If its images are whole, it" if quick else "It"
        when = f", once {job.holder} has ended" if job.holder else ""
        output.say(
            f"{whole} would restore here{when}, given the same image, command, variables, user and mounts."
        )
