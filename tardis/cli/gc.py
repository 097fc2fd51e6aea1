"""`tardis gc`: remove checkpoints by age and size, and find EBS volumes that no node uses."""

from __future__ import annotations

import time
from typing import Any

import click

from tardis import units
from tardis.admin import retention
from tardis.admin.inventory import Inventory
from tardis.admin.retention import Removal
from tardis.cli import exits, jobs, output
from tardis.errors import TardisError
from tardis.node.context import Node
from tardis.storage.ebs import orphans

_WHY = {"expired": "too old", "over_size": "store too large"}


@click.command("gc")
@click.option("--max-age", type=jobs.DURATION, help="Remove what is older. Default: gc_max_age.")
@click.option("--max-size", type=jobs.SIZE, help="Shrink each store to this. Default: gc_max_size.")
@click.option("--dry-run", is_flag=True, help="Show what would go, and remove nothing.")
@click.option(
    "--no-ebs", is_flag=True, help="Do not ask EC2 for orphaned volumes, even if this node uses EBS."
)
@click.option(
    "--remove-ebs-older-than",
    "ebs_age",
    type=jobs.DURATION,
    help="Delete orphaned volumes that have been idle this long. One may be a job's only checkpoint.",
)
@jobs.store_option
@output.json_option
def command(
    max_age: float | None,
    max_size: int | None,
    dry_run: bool,
    no_ebs: bool,
    ebs_age: float | None,
    store: str | None,
    as_json: bool,
) -> None:
    """Remove checkpoints by age and by a store's total size.

    For size, those set aside go first, then the oldest. A job's best checkpoint stays if it is from the
    last hour, or if the limit cannot be reached. A running job's never goes, nor one flagged left-behind.
    """
    if ebs_age and (no_ebs or store):
        raise click.UsageError("--remove-ebs-older-than goes with neither --no-ebs nor --store.")
    node = jobs.begin(changes=True)
    max_age, max_size = max_age or node.gc_max_age, max_size or node.gc_max_size
    found = jobs.look_around(store, node)
    planned = retention.plan(found.jobs, max_age, max_size, time.time())
    outcomes = planned if dry_run else [*retention.carry_out(planned, node), *retention.sweep(found, node)]
    removed = [each for each in outcomes if isinstance(each, Removal)]
    errors = [each for each in outcomes if isinstance(each, TardisError)]
    volumes = [] if no_ebs or store else _orphans(ebs_age, dry_run, node, errors)
    for error in errors:
        output.complain(error)
    if as_json:
        output.as_json({"dry_run": dry_run, "removed": list(map(_describe, removed)), "volumes": volumes})
    else:
        _show(removed, dry_run, limited=bool(max_age or max_size))
        if volumes:
            _show_volumes(volumes, dry_run)
    if max_size:
        _mind_size(found, removed, max_size)
    raise exits.after([*found.failures, *errors])


def _orphans(age: float | None, dry_run: bool, node: Node, errors: list[TardisError]) -> list[dict[str, Any]]:
    try:
        found = orphans.find(node)
    except TardisError as error:
        errors.append(error)
        return []
    volumes: list[dict[str, Any]] = []
    for orphan in found:
        idle = time.time() - orphan.idle_since
        goes = age is not None and idle > age
        try:
            if goes and not dry_run:
                orphans.remove(orphan, node)
        except TardisError as error:
            errors.append(error)
            goes = False
        facts = {"volume_id": orphan.volume_id, "job": orphan.job, "bytes": orphan.size}
        volumes.append({**facts, "idle": round(idle), "why": orphan.why, "removed": goes})
    return volumes


def _describe(removal: Removal) -> dict[str, object]:
    return {
        "job": str(removal.job.store.job),
        **jobs.describe_item(removal.item),
        "reason": removal.reason,
        "freed": removal.freed,
    }


def _show(removed: list[Removal], dry_run: bool, *, limited: bool) -> None:
    if not removed:
        unlimited = "No limit is set: pass --max-age or --max-size, or set gc_max_age or gc_max_size."
        output.say("Nothing to remove." if limited else unlimited)
        return
    rows = [
        (job.store.job, item.name, item.kind, output.age(item.since), units.show_size(size), _WHY[why])
        for job, item, why, size in ((each.job, each.item, each.reason, each.freed) for each in removed)
    ]
    output.table(("JOB", "NAME", "KIND", "AGE", "SIZE", "WHY"), rows)
    size = units.show_size(sum(each.freed for each in removed))
    output.say(f"{'Would free' if dry_run else 'Freed'} {size}.")


def _show_volumes(volumes: list[dict[str, Any]], dry_run: bool) -> None:
    output.say()
    fates = {False: "kept", True: "would be deleted" if dry_run else "deleted"}
    rows = []
    for each in volumes:
        idle, size = units.show_duration(each["idle"]), units.show_size(each["bytes"])
        rows.append((each["volume_id"], each["job"], idle, size, fates[each["removed"]], each["why"]))
    output.table(("VOLUME", "JOB", "IDLE", "SIZE", "FATE", "WHY"), rows)


def _mind_size(found: Inventory, removed: list[Removal], max_size: int) -> None:
    for base in found.stores:
        left = sum(job.summary.size for job in found.jobs if job.store.base == base)
        left -= sum(each.freed for each in removed if each.job.store.base == base)
        if left > max_size:
            output.note(
                f"{base} stays above the limit, with {units.show_size(left)} that could not go, or was spared"
            )
