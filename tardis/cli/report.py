"""`tardis report`: what Tardis has been worth to each workload."""

from __future__ import annotations

import functools
import time

import click

from tardis import units
from tardis.admin import worth
from tardis.admin.worth import Sums, Worth
from tardis.cli import exits, jobs, output
from tardis.errors import TardisError


@click.command("report")
@click.option(
    "--days", type=click.IntRange(1, worth.KEPT_DAYS), default=30, help="How far back. Default: 30."
)
@click.option("--namespace", metavar="NAME", help="Only this Kubernetes namespace.")
@jobs.store_option
@output.json_option
def command(days: int, namespace: str | None, store: str | None, as_json: bool) -> None:
    """Show how much work restores have kept, for each Kubernetes workload.

    KEPT and CPU KEPT are what restores have carried on. LOST was repeated after a crash, or lost to a fresh
    start. FROZEN is the time in checkpoints and in waits for a group. Days are those of UTC.
    """
    found = jobs.look_around(store, node := jobs.begin(changes=False), lambda _: False)
    first_day, sums, errors = worth.day_of(time.time() - (days - 1) * 86400), Sums(), list[TardisError]()
    for base in found.stores:
        there, unread = worth.read(base, first_day, node.store_timeout)
        errors += [
            TardisError(f"{each} cannot be read, and is left out", reason="damaged") for each in unread
        ]
        for whose in (each for each in there if namespace in (None, each[0])):
            sums[whose] = sums.get(whose, Worth()).plus(there[whose])
    if as_json:
        output.as_json([_describe(*whose, sums[whose]) for whose in sorted(sums)])
    elif sums:
        total = ("all", ""), functools.reduce(Worth.plus, sums.values())
        rows = (
            (*whose, *map(_show, it)) for whose, it in [*sorted(sums.items()), *[total] * (len(sums) > 1)]
        )
        output.table(("NAMESPACE", "WORKLOAD", "KEPT", "CPU KEPT", "LOST", "FROZEN"), rows)
    elif found.stores:
        output.say(f"No pod has been saved or restored since {first_day}.")
    for error in errors:
        output.complain(error)
    raise exits.after([*found.failures, *errors])


def _describe(namespace: str, workload: str, sums: Worth) -> dict[str, object]:
    seconds = {f"{name}_seconds": value for name, value in sums._asdict().items()}
    return {"namespace": namespace, "workload": workload, **seconds}


def _show(seconds: float) -> str:
    return f"{seconds:.1f}s" if seconds < 60 else units.show_duration(round(seconds))
