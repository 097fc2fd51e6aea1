"""`kill`: note that the container was told to stop, and checkpoint it first if it asked for that."""

from __future__ import annotations

import signal

from tardis import units
from tardis.lifecycle.save import stop
from tardis.wrapper.context import Context


def handle(context: Context) -> int:
    record, operands = context.record(), context.call.operands
    try:
        number = units.signal_number(operands[0]) if operands else signal.SIGTERM
    except ValueError:
        context.pass_through()
    if stop.ended_by_checkpoint(record, number, context.node):
        return context.skip("a checkpoint ended the container")
    context.pass_through()
