"""`start`: skipped once after a restore, which has already started the container."""

from __future__ import annotations

from tardis.lifecycle import agent_link
from tardis.node import transitions
from tardis.wrapper import skipped
from tardis.wrapper.context import Context


def handle(context: Context) -> int:
    record = context.record()
    if record.skip_start:
        context.state.apply(record, transitions.start_skipped)
        return context.skip(skipped.WHY["start"])
    if running := record.status():
        context.state.apply(record, transitions.started, running.init)
        agent_link.watch(context.settings)
    context.pass_through()
