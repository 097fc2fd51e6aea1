"""`kill`: note that the container was told to stop, and checkpoint it first if it asked for that."""

from __future__ import annotations

import contextlib
import signal

from tardis import units
from tardis.lifecycle import storage
from tardis.wrapper.context import Context


def handle(context: Context) -> int:
    record, settings = context.record(), context.settings
    try:
        number = units.signal_number(context.call.operands[0]) if context.call.operands else signal.SIGTERM
    except ValueError:
        context.pass_through()
    if number not in record.stop_signals or not record.status():
        context.pass_through()
    record = context.state.update(record, stop_requested=True)
    if record.options.checkpoint_on_stop and number == record.options.stop_signal != signal.SIGKILL:
        from tardis.lifecycle import take

        # `take` has logged why. The signal is then delivered as it was asked.
        with contextlib.suppress(Exception):
            take.take(record, take.Request("stop", settings.stop_timeout), settings)
        if (after := context.state.refresh(record)) is None or after.skip_resume:
            return context.skip("a checkpoint ended the container")
    elif number != signal.SIGKILL and record.epoch and not record.operation:
        storage.announce_leaving(record)
    context.pass_through()
