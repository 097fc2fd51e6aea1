"""What a pod's log lines become, from the call that logs them to the reporter's request."""

import threading

import pytest

from tardis import log
from tardis.errors import RestoreError
from tardis.kubernetes.api import PodId
from tardis.kubernetes.events import Events

POD = {"pod_namespace": "team", "pod_name": "train-0", "pod_uid": "uid"}


class Reporter:
    def __init__(self, settings):
        log.setup(settings, "wrapper")
        self.events, self.recorded, self.marked = Events(self, settings.state_dir), [], []

    def event(self, about, reason, message, *, is_warning):
        assert about == PodId(*POD.values())
        self.recorded.append((reason, message, is_warning))

    def mark_disrupted(self, pod, *_):
        self.marked.append(pod.name)

    def hears(self, say, *words, **fields):
        (receiving := threading.Thread(target=self.events.receive, daemon=True)).start()
        with log.about(**POD):
            say(*words, **fields)
        receiving.join(10)
        assert not receiving.is_alive(), "the line was not passed on"
        self.events.record()


@pytest.fixture
def reporter(node_settings):
    return Reporter(node_settings)


def test_any_warning_becomes_an_event_and_is_not_repeated_at_once(reporter):
    for name in "sh", "sh", "top":
        reporter.hears(log.warning, "checkpoint.exec_left", f"left out: {name}", hint="End it")
    assert reporter.recorded == [
        ("CheckpointExecLeft", "Left out: sh. End it", True),
        ("CheckpointExecLeft", "Left out: top. End it", True),
    ]


def test_a_fresh_start_is_told_by_its_event_whatever_the_words(reporter):
    reporter.hears(log.failure, "restore.failed", "so be it", RestoreError("/afresh is gone", hint="Look"))
    assert [reason for reason, *_ in reporter.recorded] == ["NotRestored"]
    for _ in range(2):
        reporter.hears(log.info, "job.fresh_start", "it begins", path="/store", job="train")
    assert reporter.recorded[1:] == [
        ("StartedAfresh", "So be it: /afresh is gone. Look", True),
        ("StartedAfresh", "It begins, since /store has no checkpoint of train", False),
    ]


@pytest.mark.parametrize(
    ("event", "reason", "marked"),
    [
        ("create.refused", "held_back", 1),
        ("create.refused", "gpu_unavailable", 1),
        ("create.refused", "bad_option", 0),
        ("restore.crashed", None, 1),
    ],
)
def test_a_pod_that_deserves_another_try_is_marked_before_the_call_returns(reporter, event, reason, marked):
    reporter.hears(log.warning, event, "no", reason=reason)
    assert reporter.marked == ["train-0"] * marked
