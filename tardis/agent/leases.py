"""Renewing claims, and freezing a container before its claim can expire."""

from __future__ import annotations

import contextlib
import threading
import time
from pathlib import Path

from tardis import log
from tardis.checkpoint import claim as claims
from tardis.errors import ClaimError
from tardis.lifecycle import storage
from tardis.process import Process
from tardis.state import Record, State

# As parts of a lease.
_RENEW_EVERY, _FREEZE_AFTER = 1 / 6, 0.6


def _now() -> float:
    """This clock goes on while the machine is suspended, as other nodes' do."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class _Renewer(threading.Thread):
    """One for each store, so that a stalled store holds up no other."""

    def __init__(self, records: list[Record]) -> None:
        super().__init__(daemon=True)
        self.records = records
        self.renewed: dict[str, float] = {}
        self.lost: set[str] = set()
        self.wake = threading.Event()

    def run(self) -> None:
        while records := self.records:
            self.wake.clear()
            for record in records:
                self._renew(record)
            self.wake.wait(min(record.lease for record in records) * _RENEW_EVERY)

    def _renew(self, record: Record) -> None:
        began, claim = _now(), storage.claim_of(record)
        with contextlib.suppress(OSError):
            try:
                if claim.renew():
                    self.renewed[record.run] = began
            except ClaimError:
                # On a disk of this node's, a claim that is simply gone was removed by an operator.
                if record.shared or claims.look(claim.store):
                    self.lost.add(record.run)


class Leases:
    def __init__(self, state: State) -> None:
        self._state = state
        self._renewers: dict[Path, _Renewer] = {}
        self._first_seen: dict[str, float] = {}

    def tick(self, records: list[Record]) -> None:
        held = [record for record in records if record.epoch and not record.released]
        by_store: dict[Path, list[Record]] = {}
        for record in held:
            by_store.setdefault(record.volume.store, []).append(record)
        for store in self._renewers.keys() - by_store.keys():
            self._renewers.pop(store).records = []
        for store, users in by_store.items():
            if store not in self._renewers:
                self._renewers[store] = _Renewer(users)
                self._renewers[store].start()
            renewer = self._renewers[store]
            renewer.records = users
            if any(record.run not in self._first_seen for record in users):
                renewer.wake.set()
            for run in renewer.renewed.copy().keys() - {record.run for record in users}:
                del renewer.renewed[run]
        self._first_seen = {record.run: self._first_seen.get(record.run, _now()) for record in held}
        for record in held:
            if record.init and not record.exited_at:
                self._guard(record, self._renewers[record.volume.store])

    def _guard(self, record: Record, renewer: _Renewer) -> None:
        # Nobody knows how long ago an earlier agent renewed, so a claim starts with half its time gone.
        assumed = self._first_seen[record.run] - record.lease * _FREEZE_AFTER / 2
        renewed = renewer.renewed.get(record.run)
        overdue = record.shared and _now() - (renewed or assumed) > record.lease * _FREEZE_AFTER
        lost = record.run in renewer.lost
        if not (lost or overdue or record.fenced) or not (running := record.status()):
            return
        with (
            log.about(**record.log_fields()),
            log.tolerated("claim.fence_failed", "the container may run twice"),
        ):
            if lost:
                self._state.update(record, stop_requested=True, released=True)
                log.error(
                    "claim.lost", "another container has the job, so this one is killed", reason="claim_lost"
                )
                for pid in running.pids():
                    Process.of(pid).kill()
                running.thaw()
            elif overdue and not running.paused():
                running.freeze()
                if not record.fenced:
                    self._state.update(record, fenced=True)
                    message = "the job's claim cannot be renewed, so the container is frozen"
                    log.error(
                        "claim.frozen", message, reason="storage_stalled", hint="Check the store's mount"
                    )
            elif record.fenced and renewed and not overdue:
                running.thaw()
                self._state.update(record, fenced=False)
                log.warning("claim.thawed", "the job's claim was renewed, so the container runs on")
