"""Waiting, frozen, until every member of the group is at its checkpoint and can reach the others."""

from __future__ import annotations

import enum
import time
from dataclasses import replace

from tardis import log, store
from tardis.checkpoint import manifest
from tardis.checkpoint.manifest import Manifest
from tardis.errors import CheckpointError, Reason
from tardis.group import state
from tardis.group.ledger import Ledger
from tardis.group.state import Group, GroupStep, Post, Setback
from tardis.lifecycle import claims, questions
from tardis.lifecycle.groups import joining, probes, scopes, standstill
from tardis.node.context import Node
from tardis.node.record import Record, Standstill
from tardis.store.model import MAX_FAILURES

_TURN, _DOUBT_EVERY = 5, 20


class WaitEnd(enum.Enum):
    GO_ON = enum.auto()
    END = enum.auto()
    # Somebody else has ended or released the container.
    NOTHING = enum.auto()


def wait(record: Record, ledger: Ledger, node: Node) -> tuple[WaitEnd, Group]:
    """Holds no lock, so that the container can be stopped meanwhile. Takes `group_wait` at most."""
    group, posted, began, looked_at = ledger.read(), "", record.standstill, time.monotonic()
    if absent := [str(each.job) for each in group.members if not each.run]:
        message = f"the job waits, frozen, for {', '.join(absent[:5])}{' and others' * bool(absent[5:])}"
        log.info("group.waiting", message, group=ledger.name)
    with probes.answering(record, node):
        while True:
            record, post = node.state.latest(record), None
            if not (record.standstill and is_still(record, began)) or record.operation:
                return WaitEnd.NOTHING, group
            is_late = time.time() - record.standstill.since > node.group_wait
            # A board that is empty says nothing.
            if not group.has(record.run) and (group.number or is_late):
                return WaitEnd.END, group
            if group.number and not group.is_waiting:
                # In a round that has just been called, the others are only quicker.
                if group.step in (GroupStep.SAVING, GroupStep.STORING):
                    group = call_off(record, ledger, group)
                    continue
                if not record.fenced:
                    return WaitEnd.GO_ON, group
            elif is_late:
                group = _give_up(record, ledger, group, node)
                continue
            elif not (group.number and all(each.run for each in group.members)):
                if time.monotonic() - looked_at > _DOUBT_EVERY:
                    group, looked_at = _unless_in_vain(record, ledger, group, node), time.monotonic()
            elif posted != group.nonce and record.standstill.is_ready:
                if not standstill.is_intact(record, node):
                    group = _start_over(record, ledger)
                    continue
                if group.step == GroupStep.ROUTING:
                    standstill.route(record, group, node)
                post, posted = Post(joining.describe(record)), group.nonce
            is_hasty = record.fenced or not record.standstill.is_ready
            group = ledger.meet(group, post, 0.2 if is_hasty else _TURN)


def is_still(record: Record, began: Standstill | None) -> bool:
    """A stop may have ended the container since, or taken it through another round."""
    is_the_same = began and record.standstill and record.standstill.checkpoint == began.checkpoint
    return bool(is_the_same) and record.alive() and not record.ended_by_checkpoint


def step_out(record: Record, node: Node) -> Manifest | None:
    """End a member that waits, and return its checkpoint. If its group has gone on, it runs on instead."""
    group = scopes.ledger(record, record.group or "", node).change(
        lambda old: state.stepped_out(old, record.run)
    )
    if group.has(record.run):
        standstill.release(record, node)
        return None
    job = claims.store_of(record, node)
    if not (current := job.head().current):
        raise CheckpointError("the checkpoint at which it waits has been removed", reason="not_found")
    found = job.read(current, manifest.load)
    standstill.end(record, node)
    return replace(found, left_running=False)


def call_off(record: Record, ledger: Ledger, group: Group) -> Group:
    """For a round in which this member's process has died."""
    cause = Setback(f"the checkpoint of {record.job} was cut off", Reason.KILLED)
    return ledger.change(lambda old: state.called_off(old, group.round, cause))


def _give_up(record: Record, ledger: Ledger, group: Group, node: Node) -> Group:
    absent = [each.job for each in group.members if not each.run] or ledger.absent(group)
    message = f"{', '.join(map(str, absent[:5])) or 'a member'} did not come within {node.group_wait:.0f}s"
    tries = 1 if record.options.restore == "auto" else MAX_FAILURES
    return _count_miss(record, ledger, Setback(message, Reason.MEMBER_ABSENT), tries)


def _start_over(record: Record, ledger: Ledger) -> Group:
    """A restore mends a member that has stayed. If it has not mended this one, the next may not either."""
    cause = Setback(f"a connection of {record.job} has not lasted through the wait", Reason.MEMBER_ENDED)
    if record.standstill and record.standstill.is_restored:
        return _count_miss(record, ledger, cause, MAX_FAILURES)
    return ledger.change(lambda old: state.lost(old, record.run, cause, has_ended=False))


def _count_miss(record: Record, ledger: Ledger, cause: Setback, tries: int) -> Group:
    def edit(old: Group) -> Group:
        if not (old.is_waiting and old.has(record.run)):
            return old
        has_more = record.options.restore == "required" or old.misses + 1 < tries
        return state.missed(old, cause) if has_more else state.abandoned(old, cause)

    return ledger.change(edit)


def _unless_in_vain(record: Record, ledger: Ledger, group: Group, node: Node) -> Group:
    """Nobody waits for a member that cannot come."""
    # Kubernetes replaces a pod only once all of its containers have ended.
    if record.pod and questions.is_failing(record, node):
        own = Setback("another container of its pod has failed", Reason.MEMBER_ENDED, record.pod.sandbox)
        return ledger.change(
            lambda old: state.lost(old, record.run, own, has_ended=False) if old == group else old
        )
    # One member looks at the checkpoints for all.
    if next((each.run for each in group.members if each.run), None) == record.run:
        for job in (each.job for each in group.members if not each.run):
            head = store.open_job(record.storage.store, job, ledger.timeout).head()
            if not (head.current or head.obstruction):
                cause = Setback(f"the checkpoint of {job} has been removed", Reason.GROUP_BROKEN)
                return ledger.change(lambda old: state.abandoned(old, cause) if old == group else old)  # noqa: B023
    return group
