"""Which errands the controller hands to which node."""

import time

import pytest

from tardis import units
from tardis.controller.dispatch import Dispatch
from tardis.kubernetes import objects
from tests.controller.scene import checkpoint, pod, view_of


def reporter(node):
    made = pod(f"tardis-{node}", "DaemonSet", node=node, labels={"app.kubernetes.io/name": "tardis"})
    made["metadata"]["namespace"] = "tardis"
    return made | {"status": {"conditions": [{"type": "Ready", "status": "True"}]}}


class Server:
    def __init__(self, live=None):
        self.patches, self.live = [], live

    def get(self, *_):
        return self.live

    def patch(self, _kind, thing, patch):
        self.patches.append(patch)
        return thing


def patches(found, *others, workload=None, live=None):
    view = view_of(found, *others)
    if workload:
        kind, uid, spec = workload
        view.workloads[kind].put(
            {"metadata": {"namespace": "team", "name": "train", "uid": uid}, "spec": spec}
        )
    Dispatch(server := Server(live), view).see_to(view.checkpoints.get(objects.key_of(found)))
    return server.patches


def asked(request, **status):
    (found := checkpoint(pod(), **status))["metadata"]["annotations"] = {"tardis/request": request}
    return found


@pytest.mark.parametrize("typed", ["recover=gen-3", " Recover gen-3\n", '"recover=gen-3"'])
def test_a_request_goes_to_the_node_that_runs_the_job(typed):
    [patch] = patches(asked(typed, pod="old"), pod("old", node="b"), reporter("a"), reporter("b"))
    assert {"node": "b", "action": "recover", "argument": "gen-3"}.items() <= patch["status"][
        "request"
    ].items()


@pytest.mark.parametrize(
    ("found", "cause"),
    [
        (asked(""), "is none of"),
        (asked("recover=../../x"), "is none of"),
        (asked("x" * 200_000), "is none of"),
        (asked("save"), "not running"),
        (asked("afresh"), "No node"),
        (asked("save", pod="old", node="b"), "on b, where the job runs"),
        (asked("afresh", job="k8s.io/other_w1_main"), "stands for no job"),
    ],
)
def test_one_that_cannot_be_done_names_the_cause_and_is_taken_off(found, cause):
    status, metadata = patches(found, pod("old", node="b"))
    assert (
        status["status"]["request"]["state"] == "Failed" and cause in status["status"]["request"]["message"]
    )
    assert metadata == {"metadata": {"annotations": {"tardis/request": None}}}


@pytest.mark.parametrize(
    ("state", "nodes", "fails"), [("Pending", "a", True), ("Running", "a", False), ("Running", "", True)]
)
def test_an_errand_that_no_node_does_is_given_up(state, nodes, fails):
    errand = {"state": state, "node": "a", "time": units.timestamp(time.time() - 100), "asked": "save"}
    [patch] = patches(checkpoint(pod(), request=errand), *map(reporter, nodes))
    assert ("status" in patch) == fails


@pytest.mark.parametrize(
    ("kind", "workload", "status", "noted"),
    [
        ("Job", None, {}, "deleted"),
        ("Job", ("u2", {}), {}, "deleted"),
        ("Job", ("u1", {"suspend": True}), {}, "suspended"),
        ("Job", ("u1", {}), {"standing": "suspended"}, "active"),
        ("Job", None, {"successor": {"isNamed": True}}, None),
        ("Job", None, {"pod": "old"}, None),
        ("StatefulSet", ("u2", {}), {"standing": "deleted"}, "active"),
        ("ReplicaSet", ("u1", {"replicas": 0}), {"standing": "deleted"}, None),
        ("PyTorchJob", None, {}, None),
        (None, None, {}, None),
    ],
)
def test_the_store_is_told_what_has_become_of_a_workload(kind, workload, status, noted):
    others = reporter("a"), pod("old", node="a")
    found = patches(checkpoint(pod(kind=kind), **status), *others, workload=workload and (kind, *workload))
    assert [each["status"]["upkeep"]["argument"] for each in found] == [noted] * bool(noted)


def test_a_workload_that_the_watch_has_yet_to_show_is_not_taken_for_deleted():
    assert patches(checkpoint(pod()), reporter("a"), live={"metadata": {"uid": "u1"}}) == []
