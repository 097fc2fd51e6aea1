"""`resume`: skipped after a checkpoint that ended the container. An engine may send it twice."""

from __future__ import annotations

from tardis.runc.report import report
from tardis.wrapper import skipped
from tardis.wrapper.context import Context


def handle(context: Context) -> int:
    record = context.record()
    if record.operation:
        from tardis.lifecycle import repair

        # A CRIU that outlived its caller would freeze the container again when it gives up.
        record = repair.await_dump(record, context.node)
    if record.ended_by_checkpoint and not record.status():
        return context.skip(skipped.WHY["resume"])
    if record.fenced:
        report(context.call, "the container stays frozen until its job's claim can be renewed")
        return 1
    if record.standstill:
        report(context.call, "the container stays frozen until all members of its group are there")
        return 1
    context.pass_through()
