"""Keeping an eye on the groups of this node's containers, and starting the task that acts for a member."""

from __future__ import annotations

import contextlib
import math
import subprocess
import threading
import time

from tardis import log, store
from tardis.agent.leases import FREEZE_AFTER
from tardis.errors import Reason, TardisError
from tardis.group import state
from tardis.group.ledger import Ledger
from tardis.group.state import Group, GroupStep, Setback
from tardis.lifecycle import task
from tardis.lifecycle.groups import standstill
from tardis.lifecycle.groups.joining import Finder
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.store.model import ClaimPhase

_HEARING, _FINDING, _NEIGHBOUR_EVERY = 0.5, 3, 2
_RETRY = 1


class _Sentry(threading.Thread):
    """One for each container, since it may be stuck on its store for good."""

    def __init__(self, record: Record, node: Node) -> None:
        super().__init__(daemon=True)
        self.record, self.node, self.done = record, node, threading.Event()
        # The group's latest state, while the container is a member or has been dismissed.
        self.group: Group | None = None
        self.child: subprocess.Popen[bytes] | None = None
        self.start_at = 0.0
        self.on_node: list[Record] = []
        # The neighbour's run, its claim's beat, and since when and until when that has been seen.
        self._heard, self._since, self._until = ("", ""), 0.0, 0.0

    def run(self) -> None:
        finder, found_at, is_failing = None, -math.inf, False
        while not self.done.is_set():
            record = self.record
            try:
                finder = finder or Finder(record, self.node, in_thread=True)
                if not record.standstill and time.monotonic() - found_at >= _FINDING:
                    found_at = time.monotonic()
                    with log.about(**record.log_fields()):
                        finder.find(record, self.on_node)
                if ledger := finder.ledgers.get(record.group or ""):
                    self.group = group = finder.latest(ledger)
                    if group.has(record.run) and time.monotonic() - self._until >= _NEIGHBOUR_EVERY:
                        self._watch_neighbour(ledger, group)
                is_failing = False
            except Exception as error:
                if not is_failing and record.alive() and not isinstance(error, OSError):
                    with log.about(**record.log_fields()):
                        log.failure("group.failed", "the job's group cannot be reached", error)
                finder, is_failing = finder if isinstance(error, OSError) else None, True
                self.done.wait(_RETRY)
            self.done.wait(_HEARING)
        if finder and finder.card:
            with contextlib.suppress(TardisError):
                finder.card[0].withdraw(finder.card[1])

    def _watch_neighbour(self, ledger: Ledger, group: Group) -> None:
        """Each member watches the claim of the next, so that no death goes unseen."""
        present = [each for each in group.members if each.run]
        other = present[([each.run for each in present].index(self.record.run) + 1) % len(present)]
        if other.run == self.record.run:
            return
        job = store.open_job(self.record.storage.store, other.job, None)
        claim, now = job.claim(), time.monotonic()
        # A store that was slow to answer us may have been as slow for the other.
        if (heard := (other.run, claim.beat if claim else "")) != self._heard or now - self._until > 5:
            self._heard, self._since = heard, now
        self._until = now
        if claim and claim.holder and claim.holder.run == other.run and not claim.free:
            # By then its own node has frozen it.
            if self.record.shared and now - self._since > claim.holder.lease_seconds * FREEZE_AFTER:
                cause = Setback(
                    f"the node of {other.job}, {claim.holder.host}, is silent", Reason.MEMBER_ENDED
                )
                ledger.change(lambda old: state.lost(old, other.run, cause, has_ended=False))
            return
        # Its own node usually says this first.
        head, cause = job.head(), Setback(f"{other.job} has ended", Reason.MEMBER_ENDED)
        if head.claim and head.claim.holder and head.claim.holder.run == other.run and not head.claim.free:
            return
        if group.is_waiting or (
            head.current and not (head.claim and head.claim.phase == ClaimPhase.FINISHED)
        ):
            ledger.change(lambda old: state.lost(old, other.run, cause, has_ended=True))
        else:
            ledger.change(lambda old: state.finished(old, other.run))


class Groups:
    def __init__(self) -> None:
        self._sentries: dict[str, _Sentry] = {}

    @property
    def has_members(self) -> bool:
        return any(each.record.group for each in self._sentries.values())

    def tick(self, records: list[Record], node: Node) -> None:
        wanted = {each.run: each for each in records if each.scopes and each.has_process and each.holds_claim}
        for run, sentry in list(self._sentries.items()):
            if sentry.child and sentry.child.poll() is not None:
                sentry.child.communicate()
                sentry.child, sentry.start_at = None, time.monotonic() + _RETRY
            if run not in wanted:
                sentry.done.set()
                if not sentry.child:
                    del self._sentries[run]
        for run, record in wanted.items():
            if run not in self._sentries:
                self._sentries[run] = _Sentry(record, node)
                self._sentries[run].on_node = records
                self._sentries[run].start()
            sentry = self._sentries[run]
            sentry.record, sentry.on_node, sentry.node = record, records, node
            if not sentry.child and time.monotonic() >= sentry.start_at and _is_needed(record, sentry.group):
                sentry.child = task.start(record, "attend")

    def unsaved(self) -> set[str]:
        """The runs that lead a group whose checkpoint became useless when a member finished."""
        groups = ((run, it.record, it.group) for run, it in self._sentries.items() if it.group)
        return {
            run
            for run, record, group in groups
            if group.members and group.members[0].run == run and group.round and not group.checkpoint
            if record.checkpoint and group.cause.reason == Reason.MEMBER_ENDED
        }


def _is_needed(record: Record, group: Group | None) -> bool:
    if record.ended_by_checkpoint or (record.operation and record.operation.owner.alive()):
        return False
    if record.standstill or (group and record.run in group.dismissed):
        return True
    if not (group and group.has(record.run)):
        return False
    return group.is_in_round or (
        group.step == GroupStep.RUNNING and record.routing != standstill.digest(group)
    )
