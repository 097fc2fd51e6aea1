"""Which failed checkpoints are tried again, and which are reported as failed."""

import pytest

from tardis.errors import CheckpointError, StorageError
from tardis.lifecycle.save import take
from tardis.lifecycle.save.request import Request
from tardis.node import transitions
from tardis.node.record import Trigger


@pytest.mark.parametrize(
    ("trigger", "error", "tries"),
    [
        (Trigger.STOP, StorageError("no", reason="read_only"), 3),
        (Trigger.NOTICE, CheckpointError("no", reason="freeze_timeout"), 3),
        (Trigger.STOP, CheckpointError("no", reason="criu_failed"), 2),
        (Trigger.STOP, CheckpointError("no", reason="unsupported"), 1),
        (Trigger.INTERVAL, StorageError("no", reason="read_only"), 1),
    ],
)
def test_only_a_last_checkpoint_is_tried_again_and_only_for_what_can_pass(
    scene, monkeypatch, logged, trigger, error, tries
):
    it, calls = scene(), []

    def fail_twice(*_):
        calls.append(1)
        raise error if len(calls) < 3 else CheckpointError("the third", reason="unsupported")

    monkeypatch.setattr(take, "_try", fail_twice)
    with pytest.raises((CheckpointError, StorageError)):
        take.take(it.record, Request(trigger, 60), it.settings)
    events = [line["event"] for line in logged() if line["event"].startswith("checkpoint.")]
    assert (len(calls), events) == (tries, ["checkpoint.retrying"] * (tries - 1) + ["checkpoint.failed"])


@pytest.mark.parametrize(("trigger", "event"), [(Trigger.INTERVAL, "skipped"), (Trigger.MANUAL, "failed")])
def test_a_container_that_has_ended_fails_no_timed_checkpoint(scene, dead, logged, trigger, event):
    it = scene()
    with pytest.raises(CheckpointError, match="is not running"):
        take.take(it.state.apply(it.record, transitions.started, dead), Request(trigger, 60), it.settings)
    assert logged()[-1]["event"] == f"checkpoint.{event}"
