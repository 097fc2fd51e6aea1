"""The time of a last checkpoint, from the rates that earlier ones have shown."""

import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from tardis.checkpoint.findings import Verdict
from tardis.lifecycle.save import forecast
from tardis.units import GIB, MIB
from tests.simulation import Simulation


@pytest.fixture
def node(node_settings):
    return replace(node_settings, cloud="google")


@pytest.fixture
def record(tmp_path, node_settings, monkeypatch):
    monkeypatch.setattr(forecast, "_memory", lambda *_: 8 * GIB)
    return replace(Simulation(tmp_path, monkeypatch).record, created=time.time() - 100)


def timed(record, interval=600):
    return replace(record, options=replace(record.options, checkpoint_interval=interval))


def after(record, node, written, ago=0):
    """A checkpoint 100 s after the one before, which froze the job for 4 s and sent 100 MiB a second."""
    taken = SimpleNamespace(size=8 * GIB, written=written, created=time.time() - ago)
    before = replace(record, created=taken.created - 100, checkpoint_time=None)
    pace = forecast.measure(before, taken, 4, 4 + written / (100 * MIB), node)
    return replace(before, pace=pace, checkpoint="id", checkpoint_time=taken.created)


def verdicts(record, node):
    return [each.verdict for each in forecast.findings(record, node)]


def test_a_rate_that_is_only_assumed_raises_no_alarm(record, node):
    assert forecast.of(record, node) == (pytest.approx(1 + 4 + 65.5, abs=0.1), False)
    assert verdicts(record, node) == [Verdict.NOTE]
    assert verdicts(record, replace(node, cloud="aws")) == verdicts(record, replace(node, cloud="none")) == []


def test_a_job_without_a_timer_is_at_risk_once_the_node_knows_its_store(record, node):
    after(record, node, 8 * GIB)
    assert forecast.of(record, node).seconds == pytest.approx(1 + 4 + 81.9, abs=0.1)
    assert verdicts(record, node) == [Verdict.LOST]


def test_the_timer_comes_when_the_changes_near_what_the_notice_can_take(record, node):
    first = after(timed(record), node, 8 * GIB)
    early, late = (after(first, node, 1000 * MIB, ago) for ago in (180, 200))
    assert forecast.of(late, node).seconds == pytest.approx(1 + 4 + 20, abs=0.1)
    assert (forecast.is_pressing(early, node), forecast.is_pressing(late, node)) == (False, True)
    assert verdicts(late, node) == [Verdict.NOTE] and verdicts(timed(late, 200), node) == []


def test_a_job_that_changes_faster_than_any_timer_can_follow_is_at_risk(record, node):
    second = after(after(timed(record), node, 8 * GIB), node, 6 * GIB)
    assert verdicts(second, node) == [Verdict.LOST] and not forecast.is_pressing(second, node)
