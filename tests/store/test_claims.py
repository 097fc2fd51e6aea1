"""Claims and commits, on a plain directory."""

import json
import multiprocessing
import threading
from dataclasses import replace

import pytest

from tardis.carry.files import container_files
from tardis.carry.files.plan import LayerMode, Plan, Restored, write_plan
from tardis.errors import ClaimError
from tardis.linux.process import Process
from tardis.store.model import ClaimPhase, LeaseId, Location
from tardis.store.posix import claim as claims
from tardis.store.posix.layout import Layout
from tests import stored


@pytest.fixture
def store(tmp_path):
    return Layout(stored.JOB, tmp_path / "store")


def acquire(store, run, lives=None, wait=0.1, lease=0.2):
    return claims.acquire(store, stored.holder(run, lease), lambda _: lives, wait, wait)[0]


def commit(claim):
    generation = claim.store.begin(claim.staging)
    stored.generation(generation, claim.store.base.parent / "dump")
    return claim.store.commit(generation, claim.staging)


def test_a_holder_that_beats_is_never_taken_over(store):
    first, stop = acquire(store, "a", lease=5), threading.Event()

    def beat():
        while not stop.wait(0.01):
            first.renew()

    threading.Thread(target=beat).start()
    try:
        with pytest.raises(ClaimError, match="held by container c-a on host-a"):
            acquire(store, "b")
    finally:
        stop.set()
    first.announce(ClaimPhase.RELEASED)
    assert acquire(store, "b").epoch == 2


def test_a_silent_holder_can_no_longer_commit_or_withdraw(store):
    old = acquire(store, "a")
    commit(old)
    unfinished = store.begin(old.staging)
    newest = commit(acquire(store, "b"))
    with pytest.raises(ClaimError, match="taken over by container c-b"):
        old.renew()
    for late in (lambda: store.commit(unfinished, old.staging)), (lambda: store.withdraw(old.staging)):
        with pytest.raises(FileNotFoundError):
            late()
    assert store.current() == newest


def test_a_holder_that_beats_at_the_last_moment_keeps_the_job(store):
    old = acquire(store, "a")
    seen = claims.look(store)
    old.renew()
    assert claims._take(store, stored.holder("b"), seen) is None
    assert old.renew()


def test_a_commit_that_was_cut_off_before_the_link_is_dropped(store, monkeypatch):
    claim = acquire(store, "a")
    first = commit(claim)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        generation = store.begin(claim.staging)
        patch.setattr("tardis.files.sync", lambda _: 1 / 0)
        store.commit(generation, claim.staging)
    assert len(store.generations()) == 2
    acquire(store, "b", lives=False)
    assert (store.current(), store.generations()) == (first, [first])


def test_a_real_directory_at_the_jobs_path_becomes_a_generation(store, tmp_path):
    claim = acquire(store, "a")
    stored.generation(store.link, tmp_path / "dump")
    assert store.current() == store.link
    newest = commit(claim)
    [earlier] = store.aside()
    assert store.current() == newest and (earlier / "manifest.json").exists()


def contend(store, run, barrier, winners):
    for _ in range(20):
        barrier.wait()
        try:
            won = acquire(store, run, lives=True, wait=0)
            winners.put(run)
        except ClaimError:
            won = None
        barrier.wait()
        if won:
            won.announce(ClaimPhase.RELEASED)


def test_each_race_of_eight_has_one_winner(store):
    context = multiprocessing.get_context("spawn")
    barrier, winners = context.Barrier(8, timeout=60), context.SimpleQueue()
    racers = [context.Process(target=contend, args=(store, f"r{n}", barrier, winners)) for n in range(8)]
    for racer in racers:
        racer.start()
    for racer in racers:
        racer.join()
    assert [racer.exitcode for racer in racers] == [0] * 8
    assert len(list(iter(lambda: None if winners.empty() else winners.get(), None))) == 20
    assert claims.look(store).epoch == 20


def id_of(claim):
    return LeaseId(Location(claim.store.base), claim.store.job, claim.epoch, claim.run)


def cut_tail(store, tmp_path):
    """A restore under the claim `a` that has cut a result file back, and has yet to be rolled back."""
    claim, work, undo = acquire(store, "a"), tmp_path / "work", tmp_path / "state/undo/a"
    work.mkdir()
    (work / "results").write_text("1\nold\n")
    (tmp_path / "state").mkdir(exist_ok=True)
    mount = {"destination": "/work", "type": "bind", "source": str(work)}
    (tmp_path / "config.json").write_text(json.dumps({"mounts": [mount]}))
    # As a release without undo records wrote it.
    sizes, restored = {"results": 2}, Restored("default/job", "id", True, False)
    plan = Plan(tmp_path, tmp_path, Process.current(), LayerMode.MERGE, None, None, work, sizes, id_of(claim))
    write_plan(undo, replace(plan, restored=restored))
    return claim, work / "results", undo


@pytest.mark.parametrize("fate", ["taken over", "released"])
def test_a_rollback_without_the_claim_leaves_the_results_alone(store, tmp_path, node_settings, fate):
    claim, results, undo = cut_tail(store, tmp_path)
    container_files.put_in(undo)
    assert results.read_text() == "1\n"
    claim.announce(ClaimPhase.RELEASED) if fate == "released" else acquire(store, "b", lives=False)
    results.write_text("1\n2\n3\n4\n")
    assert container_files.roll_back(undo)
    assert results.read_text() == "1\n2\n3\n4\n"
    [kept] = node_settings.state_dir.glob("writes/*/undone-1/1")
    assert kept.read_bytes().endswith(b"old\n")


def test_a_restore_without_the_claim_cuts_nothing(store, tmp_path, node_settings):
    _, results, undo = cut_tail(store, tmp_path)
    acquire(store, "b", lives=False)
    with pytest.raises(ClaimError):
        container_files.put_in(undo)
    assert results.read_text() == "1\nold\n"


@pytest.mark.parametrize(("between", "left"), [("", "1\nold\n"), ("b", "1\n")])
def test_only_the_very_next_holder_may_finish_a_rollback(store, tmp_path, node_settings, between, left):
    _, results, undo = cut_tail(store, tmp_path)
    container_files.put_in(undo)
    for run in f"{between}c":
        held = acquire(store, run, lives=False)
    container_files.roll_back(undo, held=id_of(held))
    assert results.read_text() == left


def test_a_late_holder_cannot_touch_a_later_claim_of_the_same_epoch(store, monkeypatch):
    old, between = acquire(store, "a"), acquire(store, "b", lives=False)
    between.drop()
    assert acquire(store, "c").epoch == old.epoch
    monkeypatch.setattr(claims.Claim, "check", lambda _: None)
    with pytest.raises(FileNotFoundError):
        old.announce(ClaimPhase.RELEASED)
    assert not claims.look(store).free
