"""Choosing the moment of a timed checkpoint. A transfer from or to the outside fails in the restored job."""

from __future__ import annotations

import time

from tardis.carry.situation import Saving
from tardis.linux.descriptors import unread
from tardis.linux.process import Deadline
from tardis.linux.survey import Survey
from tardis.node.record import Trigger

_PATIENCE, _LAST_PATIENCE = 10, 1
# A connection that has carried nothing for this many milliseconds is taken to be idle.
_IDLE = 250


def await_pause(saving: Saving) -> bool:
    """True if the checkpoint is a timed one, and the job's transfers have paused."""
    interval = saving.record.options.checkpoint_interval or 0
    patience = min(_PATIENCE, interval / 2, saving.deadline.left / 4)
    return saving.trigger == Trigger.INTERVAL and _await_pause(saving, patience)


def await_next_pause(saving: Saving) -> None:
    """The next transfer may have begun while CRIU started."""
    _await_pause(saving, _LAST_PATIENCE)


def _await_pause(saving: Saving, patience: float) -> bool:
    deadline = Deadline(patience)
    while True:
        look = Deadline(0)
        if not is_under_way(Survey(saving.pid)):
            return True
        if not deadline.left:
            return False
        # A job with thousands of sockets takes long to look at.
        time.sleep(min(max(0.005, look.elapsed * 4), deadline.left))


def is_under_way(survey: Survey) -> bool:
    """Whether data is moving, or waits to be read, on a TCP connection to the outside."""
    if not survey.sockets:
        return False
    from tardis.carry.network import live_sockets

    held, active = set(), set()
    for _, theirs in live_sockets.tcp(survey):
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
        if unread(theirs.fileno()) or min(now.since_sent, now.since_received) < _IDLE:
            active.add((ends[1], ends[0]))
    return bool(active - held)
