"""A request to stop a container."""

from __future__ import annotations

import contextlib
import signal
import time

from tardis.errors import TardisError
from tardis.lifecycle import node_fate, storage
from tardis.process import Deadline
from tardis.settings import Settings
from tardis.state import Record, State


def ended_by_checkpoint(record: Record, number: int, settings: Settings) -> bool:
    """Act on a signal that means stop. False if it is still to be delivered."""
    if not record.status():
        return False
    state, deadline = State(settings.state_dir), Deadline(settings.stop_timeout)
    record = state.update(record, stop_requested=True, signalled_at=time.time())
    if number == signal.SIGKILL:
        return False

    def ended() -> bool:
        now = state.refresh(record)
        return not now or (now.skip_resume and not now.alive())

    wanted = record.options.checkpoint_on_stop and number == record.options.stop_signal
    # The signal can come before the agent or systemd have begun to save this node's jobs.
    if trigger := "stop" if wanted else node_fate.trigger(settings):
        from tardis.lifecycle import take

        # `take` logs why it failed.
        with contextlib.suppress(Exception):
            take.take(record, take.Request(trigger, deadline.left), settings)
        return ended()
    # A signal sent during a dump would be saved with the process, and stop it again after the restore.
    with contextlib.suppress(TardisError), state.exclusive(record.container, deadline.left):
        if not state.refresh(record):
            # Locking has made the container's directory again.
            state.remove(record.container, record.run)
    if ended():
        return True
    if record.epoch:
        storage.announce_leaving(record)
    return False
