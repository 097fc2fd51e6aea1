"""`create`, `run` and `restore`: carry the job on from its checkpoint, or start it afresh."""

from __future__ import annotations

from tardis.bundle import config
from tardis.errors import RefusedError
from tardis.lifecycle import claims
from tardis.lifecycle.create import admit, engine_restore, fresh_files, start, supervise
from tardis.lifecycle.teardown import retire
from tardis.node import transitions
from tardis.wrapper.context import Context


def handle(context: Context) -> int:
    call, node = context.call, context.node
    if not start.clear_id(context.container, node):
        context.pass_through()
    new = admit.if_enabled(context.container, context.runc, config.read(call.bundle), node)
    if not new:
        context.pass_through(handled=False)
    context.intercept()

    with start.falling_back(new, node):
        record, any_checkpoint = admit.admit(new, node)
        try:
            own_images = engine_restore.has_own_images(record, call, any_checkpoint, node)
            runc = start.from_checkpoint(record, call, node) if any_checkpoint and not own_images else None
            if not runc and call.subcommand == "restore" and not own_images:
                raise engine_restore.nothing_to_restore(record)
            if not runc:
                if any_checkpoint:
                    # A restore that failed may have taken longer than the claim lasted.
                    claims.lease_of(record, node).confirm()
                if not own_images:
                    fresh_files.prepare(record, config.read(record.bundle), node)
                start.afresh(record, new.bundle, restores=own_images)
                if record.options.cpu_baseline and not own_images:
                    record = context.state.apply(record, transitions.held_to, record.options.cpu_baseline)
        except RefusedError:
            retire.retire(record, node)
            raise

    if runc:
        return 0 if call.detached else supervise.wait_for_runc(record, call, runc, node)
    if call.subcommand == "create":
        context.pass_through()
    return supervise.run_unchanged(record, call, context.words, node)
