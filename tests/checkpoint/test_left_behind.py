"""A good checkpoint that a job started afresh beside: kept, and shown, until the job has caught up."""

import math

import pytest

from tardis.checkpoint import left_behind
from tardis.store import open_job
from tardis.store.model import ClaimPhase, Note
from tardis.store.posix import notes
from tests.cli_rig import DAY, Rig


@pytest.fixture
def rig(tmp_path, monkeypatch):
    return Rig(tmp_path, monkeypatch)


def leave_behind(rig, progress):
    generation = rig.save("job", aside=True, age=9 * DAY, progress=progress)
    notes.write(generation, Note.now("CRIU is not installed", reason="criu_missing", left_behind=True), None)
    rig.save("job", progress=10)


def test_it_is_shown_on_a_node_whose_log_has_nothing_and_gc_keeps_it(rig):
    leave_behind(rig, 100)
    assert "1 left-behind" in rig.run("list").stdout
    [finding] = rig.json("why", "job")["findings"]
    assert finding["reason"] == "left_behind" and "as gen-1: CRIU is not installed" in finding["cause"]
    rig.run("gc", "--max-size=1b", "--max-age=1ms")
    assert rig.contents() == {"job": ["gen-1"]}
    rig.run("recover", "job")
    assert not rig.json("list")[0]["left_behind"]


@pytest.mark.parametrize(
    ("then", "now", "stays"),
    [(100, 99, True), (100, 101, False), (100, None, True), (None, 1e9, True), (None, math.inf, False)],
)
def test_the_mark_goes_once_the_job_has_run_for_longer(rig, then, now, stays):
    leave_behind(rig, then)
    claim = rig.hold("job")
    left_behind.catch_up(open_job(rig.base, claim.store.job, 30).lease(claim.epoch, claim.run), now)
    claim.announce(ClaimPhase.RELEASED)
    assert rig.json("list")[0]["left_behind"] == stays
    rig.run("gc", "--max-age=1ms")
    assert rig.contents() == ({"job": ["gen-1"]} if stays else {})
