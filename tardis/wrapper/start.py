"""`start`: skipped once after a restore, which has already started the container."""

from __future__ import annotations

from tardis.lifecycle import agent_link
from tardis.wrapper import skipped
from tardis.wrapper.context import Context


def handle(context: Context) -> int:
    record = context.record()
    if record.skip_start:
        context.state.update(record, skip_start=False)
        return context.skip(skipped.WHY["start"])
    if running := record.status():
        context.state.update(record, init=running.init)
        agent_link.watch(context.settings)
    context.pass_through()
