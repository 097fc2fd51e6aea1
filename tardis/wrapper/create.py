"""`create`, `run` and `restore`: carry the job on from its checkpoint, or start it afresh."""

from __future__ import annotations

from tardis.bundle import config
from tardis.errors import RefusedError
from tardis.lifecycle import pre_stop
from tardis.lifecycle.create import admit, bundle_edits, engine_restore, start, supervise
from tardis.lifecycle.teardown import retire
from tardis.wrapper.context import Context


def handle(context: Context) -> int:
    call, node, runc = context.call, context.node, None
    if not start.clear_id(context.container, node):
        context.pass_through()
    new = admit.if_enabled(context.container, context.runc, config.read(call.bundle), node)
    if not new:
        context.pass_through(handled=False)
    context.intercept()

    with start.falling_back(new, node):
        record, any_checkpoint = admit.admit(new, node)
        try:
            # The work directory's bind mount, and the hook that puts a checkpoint's files in.
            bundle_edits.prepare(record, new.bundle, any_checkpoint, node)
            record = pre_stop.watch(record, node)
            if engine_restore.has_own_images(record, call, any_checkpoint, node):
                start.from_own_images(record, new.bundle, any_checkpoint, node)
            # Validate the checkpoint, put its files in, call `runc restore`, and have `start` skipped.
            elif not (any_checkpoint and (runc := start.from_checkpoint(record, call, node))):
                # There was none, or its restore failed and has been rolled back.
                record = start.afresh(record, new.bundle, call, any_checkpoint, node)
        except RefusedError:
            retire.retire(record, node)
            raise

    if runc:
        return 0 if call.detached else supervise.wait_for_runc(record, call, runc, node)
    # The real runc gets the call unmodified.
    if call.subcommand == "create":
        context.pass_through()
    return supervise.run_unchanged(record, call, context.words, node)
