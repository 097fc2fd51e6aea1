"""`tardis agent`: the node's long-running part, in the foreground."""

from __future__ import annotations

import click

from tardis.errors import Reason, TardisError
from tardis.lifecycle import agent_link
from tardis.node.context import Node


@click.command("agent")
@click.option("--replace", is_flag=True, help="Take over from an agent that is running.")
def command(replace: bool) -> None:
    """Watch this node: exit codes, claims, timers, preemption notices, groups, metrics.

    tardis-runc starts an agent if there is none, so this is for a service manager.
    """
    from tardis.agent.main import serve

    if not replace and (other := agent_link.ask(Node.load(), "ping")):
        message = f"an agent is running, as process {other['pid']}"
        raise TardisError(message, hint="Use --replace", reason=Reason.BUSY)
    raise SystemExit(serve(replace=replace))
