"""Renewing claims, and freezing a container before its claim can expire."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial

from tardis import log, store
from tardis.errors import Reason
from tardis.lifecycle import claims
from tardis.node import transitions
from tardis.node.record import Phase, Record, Step
from tardis.node.state import State
from tardis.runc.status import Status
from tardis.store import renewal
from tardis.store.deadline import stalled

# As a part of a lease.
FREEZE_AFTER = 0.6
# A record that stays locked must not keep this or another container from being frozen.
_LOCK_TIMEOUT = 0.5


class _Held:
    """One container's lease, and the thread that renews it."""

    def __init__(self, record: Record) -> None:
        self._record = record
        # Without a stamp, the claim is taken to have half of its time gone.
        gone = record.lease_seconds * FREEZE_AFTER / 2
        self._before = claims.last_renewal(record) or renewal.clock() - gone
        lease = store.resume(record.lease_id, timeout=None)
        self.renewer = lease.keep_alive(record.lease_seconds, partial(claims.note_renewal, record))
        # This agent has frozen the container, whether or not its record could be made to say so.
        self.froze = False

    @property
    def overdue(self) -> bool:
        silence = renewal.clock() - (self.renewer.renewed_at or self._before)
        # Where the claim is not to be seen, another node would not wait for it.
        is_missing = bool((failure := self.renewer.failure) and failure.reason == Reason.STORAGE_MISSING)
        return self._record.shared and (is_missing or silence > self._record.lease_seconds * FREEZE_AFTER)

    @property
    def lost(self) -> bool:
        # On a disk of this node's, a claim that is simply gone was removed by an operator.
        outcome = self.renewer.lost
        return outcome is renewal.Outcome.TAKEN_OVER or (outcome is not None and self._record.shared)


class Leases:
    def __init__(self, state: State) -> None:
        self._state = replace(state, lock_timeout=_LOCK_TIMEOUT)
        self._held: dict[tuple[str, int], _Held] = {}

    def tick(self, records: list[Record]) -> None:
        wanted = {(record.run, record.epoch): record for record in records if record.holds_claim}
        for key in self._held.keys() - wanted.keys():
            self._held.pop(key).renewer.stop()
        for key, record in wanted.items():
            if key not in self._held:
                self._held[key] = _Held(record)
            # A restore checks the claim itself, just before it lets its process run.
            if record.has_process or record.phase is Phase.CREATING:
                self._guard(record, self._held[key])

    def _guard(self, record: Record, held: _Held) -> None:
        overdue, fenced = held.overdue, record.fenced or held.froze
        if not (held.lost or overdue or fenced) or not (running := record.status()):
            return
        with (
            log.about(**record.log_fields()),
            log.tolerated("claim.fence_failed", "the container may run twice"),
        ):
            if held.lost:
                self._kill(record, running, held)
            elif overdue:
                self._freeze(record, running, held)
            elif held.renewer.renewed_at:
                self._thaw(record, running, held)

    def _kill(self, record: Record, running: Status, held: _Held) -> None:
        is_taken = held.renewer.lost is renewal.Outcome.TAKEN_OVER
        cause = "another container has the job" if is_taken else "the job's claim was taken over and given up"
        log.error("claim.lost", f"{cause}, so this one is killed", reason="claim_lost")
        running.kill()
        self._state.apply(record, transitions.claim_lost)

    def _freeze(self, record: Record, running: Status, held: _Held) -> None:
        operation = record.operation
        dump = operation if operation and operation.step == Step.DUMPING else None
        try:
            # The record comes first, so that an agent that is killed here leaves nothing frozen for good.
            if not record.fenced:
                is_paused = dump.was_paused if dump else running.paused() and not held.froze
                if record.standstill:
                    is_paused = record.standstill.stays_paused
                self._state.apply(record, transitions.fenced, is_paused=is_paused)
                silence = record.lease_seconds * FREEZE_AFTER
                cause = held.renewer.failure or stalled(record.storage.store, silence)
                consequence = "the job's claim cannot be renewed, so the container is frozen"
                log.failure("claim.frozen", consequence, cause)
        finally:
            # CRIU has stopped the processes that it traces, and would hang if they could not run its code.
            if not running.paused() and not (dump and running.init.is_traced()):
                held.froze = True
                running.freeze()

    def _thaw(self, record: Record, running: Status, held: _Held) -> None:
        if not (record.stays_paused or record.standstill):
            running.thaw()
        held.froze = False
        self._state.apply(record, transitions.unfenced, time.time())
        log.warning("claim.thawed", "the job's claim was renewed, so the container runs on")
