"""`start`: skipped once after a restore, which has started the container or holds it ready."""

from __future__ import annotations

from tardis.lifecycle import agent_link
from tardis.lifecycle.create import watching
from tardis.node import transitions
from tardis.node.record import Record
from tardis.wrapper import skipped
from tardis.wrapper.context import Context


def handle(context: Context) -> int:
    record = context.record()
    if record.skip_start:
        if record.start_due:
            _launch(record, context)
        else:
            context.state.apply(record, transitions.start_skipped)
        return context.skip(skipped.WHY["start"])
    if running := record.status():
        watching.begin(record, running.init, context.node)
        context.state.apply(record, transitions.started, running.init)
        agent_link.watch(context.node)
    context.pass_through()


def _launch(record: Record, context: Context) -> None:
    from tardis.lifecycle import repair
    from tardis.lifecycle.restore import launch

    # A thaw must not come in the middle of a dump.
    record = repair.await_dump(record, context.node)
    launch.run(context.state.apply(record, transitions.start_skipped), context.node)
