"""Pods and Checkpoints as the API server sends them, and a controller that is told of them by hand."""

import copy

from tardis.controller.cluster import ClusterView
from tardis.kubernetes import objects

CPU = {"features": "aes cx16 pni popcnt sse4_1 sse4_2 ssse3", "without": "avx", "instanceType": "m5.large"}


def pod(name="train-x", kind="Job", uid="u1", node=None, labels=None, **spec):
    owners = [{"kind": kind, "name": "train", "uid": uid, "controller": True}] if kind else []
    metadata = {"namespace": "team", "name": name, "uid": name, "creationTimestamp": "2027-01-01T00:00:00Z"}
    containers = [{"name": "main", "image": "app:1"}]
    return {
        "metadata": metadata | {"ownerReferences": owners, "labels": labels or {}},
        "spec": {"runtimeClassName": "tardis", "containers": containers, "nodeName": node, **spec},
        "status": {"phase": "Running"},
    }


def checkpoint(of, worker="w1", successor=None, **status):
    follows = {"seat": objects.seat_of(of, of["spec"]["containers"][0]), "revision": objects.revision_of(of)}
    follows |= {
        "image": "app:1",
        "digest": "sha256:aa",
        "restore": "patient",
        "cpu": CPU,
        **(successor or {}),
    }
    metadata = {"namespace": "team", "name": f"{worker}.main", "uid": worker, "resourceVersion": "1"}
    base = {"job": f"k8s.io/team_{worker}_main", "savedAt": "2027-01-01T00:00:00Z", "checkpoints": [{}]}
    base |= {"owner": objects.owner_of(of), "successor": follows, "standing": "active"}
    return {
        "metadata": metadata,
        "status": {key: it for key, it in (base | status).items() if it is not None},
    }


def view_of(*things, api=None):
    view = ClusterView(api, "tardis")
    for each in things:
        (view.pods if "spec" in each else view.checkpoints).put(copy.deepcopy(each))
    return view
