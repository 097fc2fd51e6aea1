"""`delete`: a job that finished loses its checkpoint and its bind mount. Any other keeps both."""

from __future__ import annotations

from tardis import log
from tardis.lifecycle import repair
from tardis.lifecycle.teardown import retire
from tardis.node import transitions
from tardis.runc import call, status
from tardis.wrapper.context import Context


def handle(context: Context) -> int:
    status.unmount_restore_root(context.container.root, context.container.id)
    record = context.record()
    running = record.status()
    if not running:
        retire.retire(record, context.node)
        repair.thaw_if_ended(record)
        # After a stop or a `run --keep`, the caller expects runc to know the container still.
        if record.init and not (context.container.root / context.container.id).exists():
            return context.skip("runc has already removed the container")
        context.pass_through()
    if not (context.call.flag("force") or running.waits_for_start):
        context.pass_through()
    record = context.state.apply(record, transitions.told_to_stop)
    code = call.wait(call.spawn(context.real_runc, context.words))
    if not record.status():
        with log.tolerated("container.untracked", "the container's record is left to the agent"):
            retire.retire(record, context.node)
    return code
