"""Renewing claims, and freezing a container before its claim can expire."""

from __future__ import annotations

import contextlib
import os
import threading
from dataclasses import replace

from tardis import log
from tardis.checkpoint import claim as claims
from tardis.errors import ClaimError
from tardis.lifecycle import storage
from tardis.process import Process
from tardis.runc.status import Status
from tardis.state import DUMPING, Record, State

# As parts of a lease.
_RENEW_EVERY, _RETRY_EVERY, _FREEZE_AFTER = 1 / 6, 1 / 30, 0.6
_NICENESS = -10
# A record that stays locked must not keep this or another container from being frozen.
_LOCK_TIMEOUT = 0.5


class _Renewer(threading.Thread):
    """One for each claim, so that no renewal waits for another."""

    def __init__(self, record: Record) -> None:
        super().__init__(daemon=True)
        self._record = record
        # An earlier release left no stamp, so its claim is taken to have half of its time gone.
        assumed = storage.lease_clock() - record.lease * _FREEZE_AFTER / 2
        self.renewed = storage.last_renewal(record) or assumed
        self.has_renewed = self.lost = self.froze = False
        self.done = threading.Event()

    @property
    def overdue(self) -> bool:
        record = self._record
        return record.shared and storage.lease_clock() - self.renewed > record.lease * _FREEZE_AFTER

    def run(self) -> None:
        # On Linux this concerns one thread, so the agent's children do not inherit it.
        with contextlib.suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), _NICENESS)
        while not self.done.wait(self._record.lease * (_RENEW_EVERY if self._renew() else _RETRY_EVERY)):
            pass

    def _renew(self) -> bool:
        began, claim = storage.lease_clock(), storage.claim_of(self._record)
        with contextlib.suppress(OSError):
            try:
                if claim.renew():
                    self.renewed, self.has_renewed = began, True
                    storage.note_renewal(self._record, began)
                    return True
            except ClaimError:
                # On a disk of this node's, a claim that is simply gone was removed by an operator.
                self.lost = self._record.shared or claims.look(claim.store) is not None
        return False


class Leases:
    def __init__(self, state: State) -> None:
        self._state = replace(state, lock_timeout=_LOCK_TIMEOUT)
        self._renewers: dict[tuple[str, int], _Renewer] = {}

    def tick(self, records: list[Record]) -> None:
        held = {
            (record.run, record.epoch): record for record in records if record.epoch and not record.released
        }
        for key in self._renewers.keys() - held.keys():
            self._renewers.pop(key).done.set()
        for key, record in held.items():
            if key not in self._renewers:
                self._renewers[key] = _Renewer(record)
                self._renewers[key].start()
            # A restore checks the claim itself, just before it lets its process run.
            if not record.exited_at and (record.init or not record.operation):
                self._guard(record, self._renewers[key])

    def _guard(self, record: Record, renewer: _Renewer) -> None:
        overdue, fenced = renewer.overdue, record.fenced or renewer.froze
        if not (renewer.lost or overdue or fenced) or not (running := record.status()):
            return
        with (
            log.about(**record.log_fields()),
            log.tolerated("claim.fence_failed", "the container may run twice"),
        ):
            if renewer.lost:
                self._kill(record, running)
            elif overdue:
                self._freeze(record, running, renewer)
            elif renewer.has_renewed:
                self._thaw(record, running, renewer)

    def _kill(self, record: Record, running: Status) -> None:
        log.error("claim.lost", "another container has the job, so this one is killed", reason="claim_lost")
        for pid in running.pids():
            Process.of(pid).kill()
        running.thaw()
        self._state.update(record, stop_requested=True, released=True)

    def _freeze(self, record: Record, running: Status, renewer: _Renewer) -> None:
        operation = record.operation
        dump = operation if operation and operation.step == DUMPING else None
        try:
            # The record comes first, so that an agent that is killed here leaves nothing frozen for good.
            if not record.fenced:
                is_paused = dump.was_paused if dump else running.paused() and not renewer.froze
                self._state.update(record, fenced=True, stays_paused=is_paused)
                message = "the job's claim cannot be renewed, so the container is frozen"
                log.error("claim.frozen", message, reason="storage_stalled", hint="Check the store's mount")
        finally:
            # CRIU has stopped the processes that it traces, and would hang if they could not run its code.
            if not running.paused() and not (dump and running.init.is_traced()):
                renewer.froze = True
                running.freeze()

    def _thaw(self, record: Record, running: Status, renewer: _Renewer) -> None:
        if not record.stays_paused:
            running.thaw()
        renewer.froze = False
        self._state.update(record, fenced=False, stays_paused=False)
        log.warning("claim.thawed", "the job's claim was renewed, so the container runs on")
