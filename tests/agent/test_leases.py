"""Fencing: a container is frozen before its claim can expire, and killed once another has the job."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from tardis.agent import leases
from tardis.errors import Reason, StorageError
from tardis.lifecycle import claims
from tardis.linux.process import Process
from tardis.node.record import Operation, OperationKind, Record
from tardis.node.state import State
from tardis.runc import status
from tardis.store import renewal
from tests import stored

LEASE, START = 30, 1000


class Rig:
    """One container on a shared store, with a clock, a renewer and a freezer that the test controls."""

    def __init__(self, node, root, monkeypatch):
        self.state, self.now = node.state, START
        self.is_paused = self.is_traced = self.is_killed = self.is_stopped = False
        self.renewer = SimpleNamespace(
            renewed_at=None, lost=None, failure=None, stop=self._sets(is_stopped=True)
        )
        running = SimpleNamespace(
            paused=lambda: self.is_paused,
            freeze=self._sets(is_paused=True),
            thaw=self._sets(is_paused=False),
            pids=lambda: [7],
            kill=lambda: status.Status.kill(running),
            init=SimpleNamespace(is_traced=lambda: self.is_traced),
        )
        lease = SimpleNamespace(keep_alive=lambda *_: self.renewer)
        process = SimpleNamespace(kill=self._sets(is_killed=True))
        monkeypatch.setattr(leases.store, "resume", lambda *_, **__: lease)
        monkeypatch.setattr(status, "Process", SimpleNamespace(of=lambda _: process))
        monkeypatch.setattr(renewal, "clock", lambda: self.now)
        monkeypatch.setattr(Record, "status", lambda _: running)
        self._first = replace(
            stored.record(root), epoch=1, lease_seconds=LEASE, shared=True, init=Process.current()
        )
        self.state.add(self._first)
        self._first.container.renewal_stamp.touch()
        claims.note_renewal(self._first, START)
        self.restart_agent()

    @property
    def record(self):
        return self.state.latest(self._first)

    def change(self, **fields):
        self.state.apply(self._first, replace, **fields)

    def restart_agent(self):
        self.leases = leases.Leases(self.state)

    def tick(self, at, renewed=False):
        """Returns whether the container is frozen."""
        self.now = START + at
        if renewed:
            self.renewer.renewed_at = self.now
        self.leases.tick([self.record])
        return self.is_paused

    def _sets(self, **values):
        return lambda: vars(self).update(values)


@pytest.fixture
def rig(node_settings, tmp_path, monkeypatch):
    return Rig(node_settings, tmp_path, monkeypatch)


def test_silence_freezes_well_within_the_lease_and_a_renewal_thaws(rig, logged):
    assert [rig.tick(10, renewed=True), rig.tick(27), rig.tick(29), rig.tick(90)] == [
        False,
        False,
        True,
        True,
    ]
    assert rig.record.fenced
    assert not rig.tick(91, renewed=True) and not rig.record.fenced
    assert [line["event"] for line in logged()] == ["claim.frozen", "claim.thawed"]


def test_a_new_agent_counts_from_the_last_renewal_of_the_old_one(rig):
    assert not rig.tick(17)
    rig.restart_agent()
    assert rig.tick(19)
    rig.restart_agent()
    assert [rig.tick(20), rig.tick(21, renewed=True)] == [True, False]


def test_without_a_stamp_half_of_the_time_is_taken_to_be_gone(rig):
    rig.record.container.renewal_stamp.unlink()
    assert [rig.tick(0), rig.tick(8), rig.tick(10)] == [False, False, True]


def test_a_store_that_has_vanished_freezes_at_once(rig):
    rig.renewer.failure = StorageError("it is not mounted", reason=Reason.STORAGE_MISSING)
    assert rig.tick(1)


def test_a_container_that_its_user_paused_stays_paused(rig):
    rig.is_paused = True
    rig.tick(19)
    assert rig.record.fenced
    assert rig.tick(20, renewed=True) and not rig.record.fenced


def test_a_record_that_cannot_be_written_delays_no_freeze(rig, monkeypatch, logged):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(State, "apply", full)
        assert rig.tick(19)
    assert [line["event"] for line in logged()] == ["claim.fence_failed"]
    assert [rig.tick(20), rig.tick(21, renewed=True)] == [True, False]


def test_what_criu_traces_is_frozen_only_once_it_lets_go(rig):
    rig.change(operation=Operation(OperationKind.CHECKPOINT, Process.current()))
    rig.is_traced = True
    assert not rig.tick(19) and rig.record.fenced
    rig.is_traced = False
    assert rig.tick(20)


def test_a_store_that_no_other_node_reaches_freezes_nothing(rig):
    rig.change(shared=False)
    assert not rig.tick(1000)


@pytest.mark.parametrize(
    ("outcome", "shared", "is_killed"),
    [("TAKEN_OVER", True, True), ("TAKEN_OVER", False, True), ("GONE", True, True), ("GONE", False, False)],
)
def test_a_lost_claim_kills_the_container(rig, outcome, shared, is_killed):
    rig.change(shared=shared)
    rig.tick(19)
    rig.renewer.lost = renewal.Outcome[outcome]
    # A frozen process would not die.
    assert not rig.tick(20)
    rig.tick(21)
    assert (rig.is_killed, rig.record.released, rig.is_stopped) == (is_killed,) * 3
