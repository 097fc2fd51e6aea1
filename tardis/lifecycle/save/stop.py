"""A request to stop a container."""

from __future__ import annotations

import contextlib
import signal
import time
from dataclasses import replace

from tardis import log
from tardis.errors import TardisError
from tardis.lifecycle import claims, engine_notes, node_fate, questions, restarts
from tardis.lifecycle.save.request import Request
from tardis.linux import process
from tardis.linux.process import Deadline
from tardis.node import transitions
from tardis.node.context import Node
from tardis.node.record import Record, Trigger
from tardis.store.model import Standing, WorkloadState

# These end most programs, and only make a JVM list its threads, or a notebook interrupt a cell.
# A job that is still there after so many seconds has not been told to stop.
_LAPSE_AFTER: dict[int, float] = {signal.SIGQUIT: 10, signal.SIGINT: 300}
# The time between the stop signal and SIGKILL.
_GRACE_ANNOTATION, _DEFAULT_GRACE = "io.kubernetes.pod.terminationGracePeriod", 30


def ended_by_checkpoint(record: Record, number: int, node: Node) -> bool:
    """Act on a signal for the container. False if it is still to be delivered."""
    if not record.status():
        return False
    is_stop_signal, lapse = _meaning(record, number, node)
    if not (is_stop_signal or number in record.stop_signals):
        return False
    # A job that waits for its group cannot have failed a probe by its own fault, nor act on a signal.
    is_waiting = bool(record.standstill)
    if not (lapse or is_waiting):
        restarts.note_stop(record, node)
    record = node.state.apply(record, transitions.told_to_stop, time.time(), lapse)
    if number == signal.SIGKILL:
        return False
    is_unwanted = is_stop_signal and record.is_owned and not is_waiting and _gives_up(record, node)
    saves = is_waiting or (record.options.checkpoint_on_stop and not is_unwanted)
    return _save(record, node, is_wanted=is_stop_signal and saves)


def note_delivered(record: Record, number: int, node: Node) -> None:
    """One of its `stop_signals` has reached the container without passing through Tardis."""
    lapse = _meaning(record, number, node)[1]
    node.state.apply(record, transitions.told_to_stop, time.time(), lapse)


def hand_over(record: Record, node: Node) -> None:
    """Stop the container as its engine would, since the pod that replaces its own is waiting for the job."""
    log.info("claim.handing_over", "a later pod of the Deployment has asked for the job")
    record = node.state.apply(record, transitions.told_to_stop, time.time())
    if _save(record, node, is_wanted=record.options.checkpoint_on_stop or bool(record.standstill)):
        return
    number, grace = int(signal.SIGTERM), _DEFAULT_GRACE
    with contextlib.suppress(TardisError, ValueError):
        number = engine_notes.stop_signal(record, node) or number
        grace = int(engine_notes.kubelet_annotations(record, node).get(_GRACE_ANNOTATION, grace))
    record.runc.run("kill", record.container.id, str(number))
    if not process.wait_until(lambda: not record.alive(), grace):
        record.runc.run("kill", record.container.id, "KILL")


def _gives_up(record: Record, node: Node) -> bool:
    """If no pod will carry the job on, have its checkpoints expire, and no other waited for."""
    if not questions.is_unwanted(record, node):
        return False
    from tardis.lifecycle.save import take

    take.hurry_timed(record, node.state)
    log.info("checkpoint.skipped", "no pod will carry the job on, so it is not saved", trigger=Trigger.STOP)
    with contextlib.suppress(TardisError):
        before = (lease := claims.lease_of(record, replace(node, store_timeout=2))).store.head().history
        lease.write_history(replace(before, standing=Standing(WorkloadState.DELETED, time.time())))
    return True


def _meaning(record: Record, number: int, node: Node) -> tuple[bool, float | None]:
    """Whether it is the container's stop signal, and if not, after how long a request to stop lapses."""
    if number in (record.options.stop_signal, signal.SIGTERM, signal.SIGKILL):
        return number == record.options.stop_signal, None
    try:
        is_the_engines = engine_notes.stop_signal(record, node) == number
    except TardisError:
        return False, None
    return is_the_engines, None if is_the_engines else _LAPSE_AFTER.get(number)


def _save(record: Record, node: Node, *, is_wanted: bool) -> bool:
    """Whether a checkpoint has ended the container."""
    state, deadline = node.state, Deadline(node.stop_timeout)

    def ended() -> bool:
        now = state.refresh(record)
        return not now or (now.ended_by_checkpoint and not now.alive())

    # The signal can come before the agent or systemd have begun to save this node's jobs.
    if trigger := Trigger.STOP if is_wanted else node_fate.trigger(node):
        from tardis.lifecycle.save import take

        # `take` logs why it failed.
        with contextlib.suppress(Exception):
            take.take(record, Request(trigger, deadline.left), node)
        return ended()
    # A signal sent during a dump would be saved with the process, and stop it again after the restore.
    with contextlib.suppress(TardisError), state.exclusive(record.container, deadline.left):
        state.refresh_locked(record)
    if ended():
        return True
    if record.has_claimed and not record.stop_lapses_at:
        claims.announce_leaving(record)
    return False
