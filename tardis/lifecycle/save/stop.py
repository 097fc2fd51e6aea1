"""A request to stop a container."""

from __future__ import annotations

import contextlib
import signal
import time

from tardis.errors import (
    TardisError,
)
from tardis.lifecycle import claims, node_fate
from tardis.lifecycle.save.request import Request
from tardis.node import transitions
from tardis.node.record import Record, Trigger
from tardis.node.state import State
from tardis.process import Deadline
from tardis.settings import Settings


def ended_by_checkpoint(record: Record, number: int, settings: Settings) -> bool:
    """Act on a signal that means stop. False if it is still to be delivered."""
    if not record.status():
        return False
    state, deadline = State(settings.state_dir), Deadline(settings.stop_timeout)
    record = state.apply(record, transitions.told_to_stop, time.time())
    if number == signal.SIGKILL:
        return False

    def ended() -> bool:
        now = state.refresh(record)
        return not now or (now.ended_by_checkpoint and not now.alive())

    wanted = record.options.checkpoint_on_stop and number == record.options.stop_signal
    # The signal can come before the agent or systemd have begun to save this node's jobs.
    if trigger := Trigger.STOP if wanted else node_fate.trigger(settings):
        from tardis.lifecycle.save import take

        # `take` logs why it failed.
        with contextlib.suppress(Exception):
            take.take(record, Request(trigger, deadline.left), settings)
        return ended()
    # A signal sent during a dump would be saved with the process, and stop it again after the restore.
    with contextlib.suppress(TardisError), state.exclusive(record.container, deadline.left):
        if not state.refresh(record):
            # Locking has made the container's directory again.
            state.remove(record.container, record.run)
    if ended():
        return True
    if record.has_claimed:
        claims.announce_leaving(record)
    return False
