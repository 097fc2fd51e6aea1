"""`tardis uninstall`: undo `tardis install`."""

from __future__ import annotations

import click

from tardis import settings
from tardis.cli import changes
from tardis.install import engines, host, plan, services

SHOWN = 5


@click.command("uninstall")
@changes.dry_run_option
@click.option(
    "--restart", is_flag=True, help="Have the engines read their changed configuration. Containers run on."
)
@click.option("--force", is_flag=True, help="Go ahead even though containers still run on Tardis.")
def command(dry_run: bool, restart: bool, force: bool) -> None:
    """Undo `tardis install`. Checkpoints, work directories, settings and logs stay."""
    with changes.explained():
        planned = plan.uninstall(host.ROOT, host.scripts_directory(), settings.load())
        if planned.changes and not (force or dry_run) and (names := engines.containers_on_wrapper(host.ROOT)):
            more = f" and {len(names) - SHOWN} more" if len(names) > SHOWN else ""
            shown = ", ".join(names[:SHOWN])
            message = f"Without tardis-runc, their engines could not stop or delete {shown}{more}"
            raise host.InstallError(message, hint="Remove those containers first, or use --force")
        changes.describe(planned, dry_run)
        if dry_run:
            return
        if services.has_agent_unit():
            services.agent("stop")
        changes.make(planned)
        changes.tell_engines(planned, restart)
