"""Choosing the moment of a timed checkpoint. A transfer from or to the outside fails in the restored job."""

from __future__ import annotations

import time
from collections.abc import Sequence

from tardis.carry.base import Resource
from tardis.carry.processes import descriptors, tree
from tardis.carry.situation import Saving
from tardis.linux.process import Deadline
from tardis.node.record import Trigger

_PATIENCE, _LAST_PATIENCE = 10, 1
# A connection that has carried nothing for this many milliseconds is taken to be idle.
_IDLE = 250


class Transfers(Resource):
    _has_pauses = False

    def before_dump(self, saving: Saving) -> None:
        if saving.trigger == Trigger.INTERVAL:
            interval = saving.record.options.checkpoint_interval or 0
            self._has_pauses = _await_pause(saving, min(_PATIENCE, interval / 2, saving.deadline.left / 4))

    def before_freeze(self, saving: Saving) -> None:
        """The next transfer may have begun while CRIU started."""
        if self._has_pauses:
            _await_pause(saving, _LAST_PATIENCE)


def _await_pause(saving: Saving, patience: float) -> bool:
    deadline = Deadline(patience)
    while True:
        look = Deadline(0)
        if not is_under_way(tree(saving.running)):
            return True
        if not deadline.left:
            return False
        # A job with thousands of sockets takes long to look at.
        time.sleep(min(max(0.005, look.elapsed * 4), deadline.left))


def is_under_way(pids: Sequence[int]) -> bool:
    """Whether data is moving, or waits to be read, on a TCP connection of which these hold only one end."""
    if not any(target.startswith("socket:[") for _, target in descriptors(pids)):
        return False
    from tardis.carry.network import live_sockets

    held, active = set(), set()
    for _, theirs in live_sockets.tcp(pids):
        now = live_sockets.activity(theirs)
        if now.state == live_sockets.SYN_SENT:
            return True
        try:
            ends = [
                (live_sockets.address(name), name[1]) for name in (theirs.getsockname(), theirs.getpeername())
            ]
        except OSError:
            continue
        held.add((ends[0], ends[1]))
        if live_sockets.unread(theirs) or min(now.since_sent, now.since_received) < _IDLE:
            active.add((ends[1], ends[0]))
    return bool(active - held)
