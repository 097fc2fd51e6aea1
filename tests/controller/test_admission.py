"""What the webhook gives a new pod."""

import copy

import pytest

from tardis.controller import pods, webhook
from tardis.controller.admission import Admission
from tests.controller.scene import CPU, checkpoint, pod, view_of

V2 = {"tardis/x86-64-v2": "true", "tardis/cpu-level": "x86-64-v2"}


def admitted(new, *known, namespace="team", by_namespace=False):
    admission = Admission(view_of(*known), ignores_disruptions=True)
    admission.pod(new, namespace, by_namespace=by_namespace)
    admission.pod(again := copy.deepcopy(new), namespace, by_namespace=by_namespace)
    assert again == new
    return new["spec"]


def fits(spec, labels):
    def holds(rule):
        return labels.get(rule["key"]) in rule.get("values", [None])

    terms = spec["affinity"]["nodeAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"]
    return any(all(map(holds, each["matchExpressions"])) for each in terms["nodeSelectorTerms"])


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (V2 | {"tardis/has-aes": "true"}, True),
        (V2, False),
        (V2 | {"tardis/has-aes": "true", "tardis/has-avx": "true"}, False),
        ({"node.kubernetes.io/instance-type": "m5.large"}, True),
        (V2 | {"node.kubernetes.io/instance-type": "m5.large"}, False),
    ],
    ids=["fits", "lacks", "has more registers", "is yet to start", "has started with another CPU"],
)
def test_it_goes_to_a_node_that_fits_and_keeps_its_own_terms(labels, expected):
    own = {"matchExpressions": [{"key": "zone", "operator": "In", "values": ["z"]}]}
    affinity = {
        "nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [own]}}
    }
    spec = admitted(pod(affinity=affinity), checkpoint(pod()))
    assert (fits(spec, labels | {"zone": "z"}), fits(spec, labels)) == (expected, False)
    assert spec["containers"][0]["image"] == "app:1@sha256:aa"


def test_a_job_with_a_gpu_goes_to_that_model_and_that_driver():
    needs = CPU | {"gpu": {"driver": "580.1", "models": ["NVIDIA H100 80GB HBM3"]}}
    spec = admitted(pod(), checkpoint(pod(), successor={"cpu": needs}))
    cpu, gpu = V2 | {"tardis/has-aes": "true"}, {"tardis/gpu-NVIDIA-H100-80GB-HBM3": "true"}
    assert fits(spec, cpu | gpu | {"tardis/gpu-driver": "580.1"})
    assert not fits(spec, cpu | gpu | {"tardis/gpu-driver": "590.2"})
    assert not fits(spec, cpu | {"tardis/gpu-driver": "580.1", "tardis/gpu-NVIDIA-H200": "true"})


def test_a_further_worker_gets_the_others_image_and_any_cpu_unless_one_is_leaving():
    running, held = pod("old", node="a"), checkpoint(pod(), pod="old", node="a")
    spec = admitted(pod(), running, held)
    assert "affinity" not in spec and spec["containers"][0]["image"].endswith("aa")
    running["metadata"]["deletionTimestamp"] = "2027-01-01T00:00:00Z"
    assert "affinity" in admitted(pod(), running, held)


def test_workers_that_wait_on_two_kinds_of_cpu_let_it_have_either():
    other = checkpoint(pod(), "w2", {"cpu": CPU | {"without": ""}})
    assert fits(
        admitted(pod(), checkpoint(pod()), other), V2 | {"tardis/has-aes": "true", "tardis/has-avx": "true"}
    )


@pytest.mark.parametrize(
    ("new", "known", "namespace"),
    [
        (pod(uid="u2"), checkpoint(pod()), "team"),
        (pod(), checkpoint(pod()), "other"),
        (pod(), checkpoint(pod(), successor={"image": "app:0"}), "team"),
        (pod(), checkpoint(pod(), successor={"restore": "never"}), "team"),
        (pod(), checkpoint(pod(), savedAt=None), "team"),
        (pod(), checkpoint(pod(), standing="deleted"), "team"),
    ],
    ids=[
        "another Job",
        "another namespace",
        "a changed image",
        "never restored",
        "no checkpoint",
        "rolled out",
    ],
)
def test_a_pod_that_will_start_afresh_is_left_alone(new, known, namespace):
    assert copy.deepcopy(new["spec"]) == admitted(new, known, namespace=namespace)


@pytest.mark.parametrize(
    ("kind", "before"), [("StatefulSet", "1"), (None, "2")], ids=["a rollout", "a bare pod"]
)
def test_an_owner_who_makes_a_pod_anew_gets_what_the_tag_now_names(kind, before):
    old, new = (pod(kind=kind, labels={"controller-revision-hash": each}) for each in (before, "2"))
    assert admitted(new, checkpoint(old))["containers"][0]["image"] == "app:1"


def test_a_stranded_job_may_go_anywhere_until_it_has_been_saved_again():
    spec = admitted(pod(), checkpoint(pod(), stranded="2027-01-01T00:00:00Z"))
    assert "affinity" not in spec and spec["containers"][0]["env"] == [
        {"name": "TARDIS_RESTORE", "value": "auto"}
    ]
    assert "affinity" in admitted(pod(), checkpoint(pod(), stranded="2026-01-01T00:00:00Z"))


@pytest.mark.parametrize(
    ("fields", "by_namespace", "expected"),
    [
        ({}, True, True),
        ({"labels": {"tardis/enable": "True"}}, False, True),
        ({"labels": {"tardis/enable": "false"}}, True, False),
        ({"kind": "DaemonSet"}, True, False),
        ({"runtimeClassName": "gvisor"}, True, False),
        ({}, False, False),
    ],
)
def test_one_label_is_enough_to_opt_in(fields, by_namespace, expected):
    spec = admitted(pod(**{"runtimeClassName": None} | fields), by_namespace=by_namespace)
    assert (spec["runtimeClassName"] == "tardis", "env" in spec["containers"][0]) == (expected, expected)


def test_a_label_with_a_mistake_is_named():
    assert "has a mistake" in pods.mistake_in(pod(labels={"tardis/enable": "ture"}), enables_all=False)


def test_an_object_that_the_webhook_cannot_understand_is_let_in(logged):
    request = {"uid": "1", "kind": {"kind": "Pod"}, "namespace": "team", "object": {"spec": None}}
    answer = webhook.answer(request, Admission(view_of(), ignores_disruptions=True), by_namespace=True)
    assert answer["response"] == {"uid": "1", "allowed": True} and logged()[0]["event"] == "cluster.failed"
