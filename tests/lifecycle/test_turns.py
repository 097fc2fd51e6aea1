"""When a checkpoint gets its turn, and whether it gets another."""

import contextlib
import errno
import signal
from dataclasses import replace
from pathlib import Path

import pytest

from tardis.errors import CheckpointError, ClaimError, LayerError, StorageError
from tardis.lifecycle.save import slots
from tardis.lifecycle.save.request import FencedError
from tardis.lifecycle.save.retries import Retries
from tardis.linux.process import Deadline, wait_until
from tardis.linux.worker import Worker


@pytest.mark.parametrize(
    ("error", "tries"),
    [
        (OSError(errno.EROFS, ""), 9),
        (StorageError("", reason="storage_stalled"), 9),
        (LayerError("", reason="disk_full"), 9),
        (CheckpointError("", reason="freeze_timeout"), 9),
        (FencedError(""), 9),
        (CheckpointError("CRIU said: something", reason="criu_failed"), 1),
        (CheckpointError("", reason="unsupported"), 0),
        (CheckpointError("", reason="criu_missing"), 0),
        (ClaimError("", reason="claim_lost"), 0),
        (LayerError(""), 0),
        (ZeroDivisionError(), 0),
    ],
)
def test_what_is_tried_again(error, tries):
    retries = Retries(Deadline(100))
    assert sum(retries.pause_after(error) is not None for _ in range(9)) == tries
    assert Retries(Deadline(1)).pause_after(error) is None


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
