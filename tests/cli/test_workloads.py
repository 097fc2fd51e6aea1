"""What the commands make of pods: their names, their workloads' fates, and `tardis report`."""

import time

import pytest

from tardis.admin import inventory, steering, worth
from tardis.admin.worth import Worth
from tardis.store.model import MAX_CRASHES, ClaimPhase, History, Location, Standing, WorkloadState
from tardis.store.posix import history
from tests.cli_rig import DAY, Rig

JOB = "k8s.io/team_train.1.0_main"


@pytest.fixture
def rig(tmp_path, monkeypatch):
    return Rig(tmp_path, monkeypatch)


@pytest.mark.parametrize(
    ("state", "days_ago", "age", "goes"),
    [
        ("deleted", 1.1, 2, True),
        ("deleted", 0.9, 2, False),
        ("deleted", 3, 2, False),
        ("suspended", 90, 90, False),
        ("active", 1, 90, False),
        ("active", 31, 90, True),
    ],
)
def test_a_checkpoint_expires_by_what_has_become_of_its_workload(rig, state, days_ago, age, goes):
    rig.save(JOB, age=age * DAY)
    standing = Standing(WorkloadState(state), time.time() - days_ago * DAY)
    history.write(claim := rig.hold(JOB), History(standing=standing))
    claim.announce(ClaimPhase.RELEASED)
    assert bool(rig.json("gc", "--max-age=30d")["removed"]) == goes


def test_a_deleted_workloads_job_stays_given_up_once_its_checkpoint_has_gone(rig):
    """Or a pod of a Deployment that is rolled back would take it, and report the loss."""
    rig.save(JOB, age=3 * DAY)
    standing = Standing(WorkloadState.DELETED, time.time() - 2 * DAY)
    history.write(claim := rig.hold(JOB), History(standing=standing))
    claim.announce(ClaimPhase.RELEASED)
    rig.run("gc", "--max-age=30d")
    assert rig.contents() == {} and history.read(rig.store(JOB)).standing == standing


def status(rig):
    [found] = inventory.take(rig.settings, None).jobs
    return found


def test_an_owners_reset_is_not_taken_for_a_failed_probe(rig):
    rig.save(JOB)
    steering.start_afresh(status(rig), None, rig.settings)
    assert [entry.note.reason for entry in status(rig).store.head().aside] == ["superseded"]


def test_an_owner_who_asks_for_the_current_checkpoint_has_it_tried_again(rig):
    rig.save(JOB)
    history.write(claim := rig.hold(JOB), History("a", MAX_CRASHES))
    claim.announce(ClaimPhase.RELEASED)
    steering.go_back(status(rig), "gen-1", None, rig.settings)
    assert history.read(rig.store(JOB)).crashes == 0


def test_a_job_is_found_by_the_pod_that_had_it_last(rig):
    for job, pod in (JOB, "team/train-x"), ("k8s.io/other_train.2.0_main", "other/train-x"):
        rig.save(job)
        rig.hold(job, pod=pod).announce(ClaimPhase.RELEASED)
    assert rig.json("inspect", "team/train-x")["job"] == JOB
    assert "could be any of" in rig.run("rm", "train-x", code=4).stderr


def test_the_report_counts_each_agents_newest_sums_once(rig):
    rig.save(JOB)
    base, today, whose = Location(rig.base), worth.day_of(time.time()), ("team", "Job/[b]train")
    worth.write(base, worth.day_of(time.time() - 40 * DAY), "aa", 0, {whose: Worth(kept=1000)})
    for agent, number, kept in ("aa", 0, 1), ("aa", 2, 10), ("bb", 0, 5):
        worth.write(base, today, agent, number, {whose: Worth(kept, frozen=1), ("other", "Pod/p"): Worth(1)})
    [found] = rig.json("report", "--namespace=team")
    assert (found["kept_seconds"], found["frozen_seconds"]) == (15, 2)
    assert rig.json("report", "--namespace=team", "--days=50")[0]["kept_seconds"] == 1015
    rig.run("gc")
    assert "Job/[b]train" in rig.run("report").stdout


def test_the_first_format_of_those_sums_is_read_and_a_damaged_one_is_named(rig):
    rig.save(JOB)
    (board := rig.base / "k8s.io/.groups/%2Bworth").mkdir(parents=True)
    text = '{"version": 1, "tallies": [{"namespace": "n", "workload": "w", "worth": {"kept": 3, "lost": 4}}]}'
    for agent, content in ("aa", text), ("bb", text[:-9]):
        (board / f"{worth.day_of(time.time())}.{agent}.000000000").write_text(content)
    result = rig.run("report", code=6)
    assert "3.0s" in result.stdout and ".bb.000000000 cannot be read" in result.stderr
