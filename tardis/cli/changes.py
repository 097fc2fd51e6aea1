"""What `tardis install` and `tardis uninstall` share: showing a plan, and carrying it out."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator

import click

from tardis import units
from tardis.install import host, plan, services

dry_run_option = click.option("--dry-run", is_flag=True, help="Show the changes as a diff, and make none.")
_COLOURS = {"+": "green", "-": "red", "@": "cyan"}


@contextlib.contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        needs_root = isinstance(error, PermissionError) and os.geteuid() != 0
        hint = "Use sudo" if needs_root else "Put that right, then run this again"
        # write_atomic names its temporary file, which means nothing to the reader.
        path = str(error.filename or "").partition("/.tmp-")[0]
        raise host.InstallError(f"{path}: {error.strerror}" if path else str(error), hint=hint) from None


def describe(planned: plan.InstallPlan, dry_run: bool) -> None:
    for note in planned.notes:
        _say(note, err=True)
    if not planned.changes:
        _say("Nothing to change.")
    if dry_run:
        for line in (line for change in planned.changes for line in change.diff()):
            _say(line, _COLOURS.get(line[:1]))


def make(planned: plan.InstallPlan) -> None:
    # First, so that a run that is cut short is still followed by a restart in the next.
    services.mark_stale(change.engine for change in planned.changes)
    plan.apply(host.ROOT, planned)
    for change in planned.changes:
        verb = "Created" if change.before is None else "Removed" if change.after is None else "Changed"
        _say(f"{verb} {change.path}")
    if any(change.path.is_relative_to(host.ROOT / plan.UNITS) for change in planned.changes):
        services.reload_units()


def tell_engines(planned: plan.InstallPlan, restart: bool) -> None:
    changed = {change.engine for change in planned.changes}
    for engine in services.stale():
        if restart and services.systemd_runs():
            services.refresh(engine)
            _say(f"Told {engine} to read its configuration again.")
        elif restart or engine in changed:
            _say(f"{engine} has yet to read the change: {services.how_to_refresh(engine)}")


def _say(text: str, colour: str | None = None, err: bool = False) -> None:
    """The text is partly the user's files, whose tabs must stay tabs in a diff."""
    click.secho("\t".join(map(units.show_text, text.split("\t"))), fg=colour, err=err)
