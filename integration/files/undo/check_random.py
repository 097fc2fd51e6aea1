"""Seeded random changes, through several checkpoints and restores."""

import os
import random
import time

import pytest

from tardis.errors import RestoreError

SEEDS = range(int(os.environ.get("UNDO_SEEDS", "2")))


def assert_equal(rig, expected):
    found = rig.files()
    if wrong := sorted(
        path for path in found.keys() | expected.keys() if found.get(path) != expected.get(path)
    ):
        journals = "".join(path.read_text() for path in sorted(rig.record.glob("*.journal")))
        lines = [
            line
            for line in journals.split("\n")
            if wrong[0].rpartition("/")[2] + '"' in line or "version" in line
        ]
        pytest.fail("\n".join([f"these differ: {wrong}", *lines[-40:]]))


@pytest.mark.parametrize("seed", SEEDS)
def test_any_kept_checkpoint_comes_back_and_a_rollback_leaves_no_trace(rig, seed):
    chance, mark = random.Random(seed), None
    for turn in range(3):
        rig.start(mark).do(f"job = Churn('.', {seed * 10 + turn})")
        taken = []
        for _ in range(chance.randint(1, 3)):
            rig.churn(chance.randint(5, 40))
            taken.append(rig.checkpoint(kept=2))
            assert rig.risks == []
        rig.churn(50)
        chance.choice([rig.kill_job, rig.kill_node])()
        (mark, then), newer = chance.choice(taken), rig.files()
        assert newer != then

        rig.wind_back(mark)
        assert_equal(rig, then)
        rig.take_back()
        assert rig.files() == newer
        rig.wind_back(mark)
        assert rig.files() == then


@pytest.mark.parametrize("rig", ["disk"], indirect=True)
def test_a_restore_that_is_cut_off_at_any_step_is_taken_back_or_done_again(rig):
    rig.start().do("job = Churn('.', 7)")
    rig.churn(40)
    mark, then = rig.checkpoint()
    rig.churn(40)
    rig.kill_job()
    newer = rig.files()
    for last in range(1000):
        left = iter(range(last))
        try:
            rig.wind_back(mark, lambda left=left: next(left, None) is not None or os._exit(1))
            break
        except Exception as error:
            assert "was killed" in str(error)
        rig.take_back()
        assert rig.files() == newer
    assert last > 15 and rig.files() == then
    rig.wind_back(mark)
    assert rig.files() == then


@pytest.mark.parametrize("seed", SEEDS)
def test_a_job_that_runs_flat_out_through_its_checkpoints(rig, seed):
    rig.start().do(f"job = Churn('.', {seed})")
    rig.do("import threading; threading.Thread(target=lambda: [job.step() for _ in iter(int, 1)]).start()")
    taken = []
    for _ in range(3):
        time.sleep(0.2)
        taken.append(rig.checkpoint(stops=True))
    time.sleep(0.2)
    rig.do("assert threading.active_count() == 2")
    rig.kill_job()
    mark, then = taken[seed % 3]
    newer = rig.files()
    try:
        rig.wind_back(mark)
    except RestoreError as error:
        # Where each new directory has to be watched first, such a job can outrun the watcher, which knows it.
        assert rig.kind != "disk" or "back and forth" in str(error)
        assert_equal(rig, newer)
    else:
        # No event tells of a file whose open was cut off by the kill. Under a new kind of name it stays.
        found = rig.files() if rig.kind != "disk" else {}
        unopened = [
            path for path in found.keys() - then.keys() if found[path] == newer.get(path) == (0o644, b"")
        ]
        assert_equal(rig, then | dict.fromkeys(unopened[:1], (0o644, b"")))
