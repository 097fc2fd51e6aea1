"""The node's limit on checkpoints that are under way at once."""

import contextlib
import signal
from dataclasses import replace
from pathlib import Path

import pytest

from tardis.errors import CheckpointError
from tardis.lifecycle.save import slots
from tardis.linux.process import Deadline, wait_until
from tardis.linux.worker import Worker


@pytest.fixture
def take(node_settings):
    """Takes a slot in another process, and keeps it. Returns whether it got one."""
    settings = replace(node_settings, concurrent_checkpoints=2)

    def take(store="/a", urgent=True):
        def work():
            try:
                with slots.held(Path(store), Deadline(0.5), settings, urgent=urgent, check=list):
                    answer.write_text("yes")
                    signal.pause()
            except CheckpointError:
                answer.write_text("no")

        answer = settings.state_dir.with_name("answer")
        answer.write_text("")
        stack.enter_context(Worker(work))
        assert wait_until(answer.read_text, 30)
        return answer.read_text() == "yes"

    with contextlib.ExitStack() as stack:
        yield take


def test_timed_checkpoints_leave_a_slot_for_a_last_one(take):
    assert [take(urgent=False), take(urgent=False), take(), take()] == [True, False, True, False]


def test_stuck_checkpoints_cost_each_store_one_slot_more(take, monkeypatch):
    monkeypatch.setattr(slots, "_STUCK", 0.1)
    assert [take(), take(), take(), take(), take("/b")] == [True, True, True, False, True]
