"""What the end of a member's container means for its group, and the group's state for that end."""

from __future__ import annotations

from tardis import log
from tardis.errors import Reason
from tardis.group import state
from tardis.group.state import Group, Setback
from tardis.lifecycle.groups import scopes
from tardis.node import transitions
from tardis.node.context import Node
from tardis.node.record import Record


def account_for(record: Record, node: Node) -> Record:
    """The record of a container that has exited. If its group had gone back, its exit means nothing."""
    if not record.group or record.released:
        return record
    how = "was stopped" if record.was_asked_to_end else "has ended"
    cause = Setback(f"{record.job} {how} without a checkpoint", Reason.MEMBER_ENDED)

    def edit(old: Group) -> Group:
        if record.finished and not old.is_waiting:
            return state.finished(old, record.run)
        return state.lost(old, record.run, cause, has_ended=True)

    with log.tolerated("group.failed", "the others of the group are left to notice this end"):
        group = (ledger := scopes.ledger(record, record.group, node)).change(edit)
        if record.run in group.dismissed and not record.was_asked_to_end:
            say_dismissed(record, group)
            return node.state.apply(record, transitions.told_to_stop)
        if record.finished and not group.members:
            ledger.clear(group)
    return record


def say_dismissed(record: Record, group: Group) -> None:
    """The reporter then marks the pod as disrupted, unless a container of that pod is at fault."""
    fate = "goes back to its checkpoint" if group.checkpoint else "starts afresh"
    is_own_fault = record.pod and group.cause.network in (record.pod.sandbox, record.pod.uid)
    log.warning(
        "group.member_ended" if is_own_fault and group.cause.network else "group.restarting",
        f"the container is ended, since its group {fate}: {group.cause.message}",
        hint="Create it again, unless its engine does",
        reason=group.cause.reason or Reason.MEMBER_ENDED,
        group=record.group,
    )
