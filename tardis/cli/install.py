"""`tardis install`: set this node up."""

from __future__ import annotations

import click

from tardis import units
from tardis.checkpoint import keys
from tardis.cli import changes
from tardis.install import host, plan, services
from tardis.install.engines import ENGINES
from tardis.lifecycle import agent_link
from tardis.node.context import Node


@click.command("install")
@click.option(
    "--engine",
    "engines",
    multiple=True,
    type=click.Choice(list(ENGINES), case_sensitive=False),
    help="Register with this engine only. May be repeated.",
)
@changes.dry_run_option
@click.option(
    "--restart",
    is_flag=True,
    help="Restart the agent, and have the engines read their changed configuration. Containers run on.",
)
def command(engines: tuple[str, ...], dry_run: bool, restart: bool) -> None:
    """Set this node up: the runtime in each engine, the agent, log rotation.

    Your own settings and comments stay. It is safe to repeat, and `tardis uninstall` undoes it.
    An agent of another version is always restarted.
    """
    node = Node.load()
    with changes.explained():
        try:
            keys.require_for(node.check().store_url, node)
            planned = plan.install(host.ROOT, host.scripts_directory(), node, engines)
            changes.describe(planned, dry_run)
            if dry_run:
                return
            changes.make(planned)
            if services.has_agent_unit():
                services.agent("restart" if restart else "start")
            changes.tell_engines(planned, restart)
        finally:
            # Also after a refusal: the files under that agent are gone, and it can take no checkpoint.
            if not dry_run and (version := agent_link.other_version(node)):
                if services.has_agent_unit():
                    services.agent("restart")
                agent_link.ensure(node)
                click.echo(f"Restarted the agent, which was of version {units.show_text(version)}.")
