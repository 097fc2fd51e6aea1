"""What the controller knows of the cluster. It is kept by watches, and has only the fields that are used."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import Any

from lightkube.resources.core_v1 import Pod

from tardis.controller.agenda import Agenda, Key
from tardis.kubernetes import kinds, objects, steps
from tardis.kubernetes.api import Api
from tardis.kubernetes.objects import Object

KINDS = {"Job": kinds.JOBS, "ReplicaSet": kinds.REPLICA_SETS, "StatefulSet": kinds.STATEFUL_SETS}
_UNUSED = "why", "findings", "checkpoints"
_REPORTER = "app.kubernetes.io/name", "tardis"


class Mirror:
    """The objects of one kind, as `keep` has cut them down. One for which that returns None is left out."""

    def __init__(
        self,
        keep: Callable[[Object], Object | None],
        changed: Callable[[Key], None],
        indexes: Callable[[Object], Iterable[Hashable]] = lambda _: (),
    ) -> None:
        self._keep, self._changed, self._indexes = keep, changed, indexes
        self._things: dict[Key, Object] = {}
        self._index = defaultdict[Hashable, set[Key]](set)
        self._lock, self.is_listed = threading.Lock(), threading.Event()

    def get(self, key: Key) -> Object | None:
        return self._things.get(key)

    def under(self, index: Hashable) -> list[Object]:
        with self._lock:
            return [self._things[key] for key in sorted(self._index.get(index, ()))]

    def put(self, thing: Object) -> None:
        self._set(objects.key_of(thing), self._keep(thing))

    def follow(self, api: Api, kind: Any) -> None:
        steps.repeat(lambda: api.follow(kind, self.put, lambda key: self._set(key, None), self._listed), 0)

    def _listed(self, keys: set[Key]) -> None:
        for key in self._things.keys() - keys:
            self._set(key, None)
        self.is_listed.set()

    def _set(self, key: Key, new: Object | None) -> None:
        with self._lock:
            if (old := self._things.get(key)) == new:
                return
            for index in self._indexes(old) if old else ():
                self._index[index].discard(key)
                if not self._index[index]:
                    del self._index[index]
            for index in self._indexes(new) if new else ():
                self._index[index].add(key)
            if new:
                self._things[key] = new
            else:
                del self._things[key]
        self._changed(key)


class ClusterView:
    def __init__(self, api: Api, namespace: str) -> None:
        self._api, self._namespace = api, namespace
        self.checkpoints_due, self.pods_due = Agenda(), Agenda()
        self.checkpoints = Mirror(_checkpoint, self.checkpoints_due.add, _checkpoint_indexes)
        self.pods = Mirror(
            self._pod, self._pod_changed, lambda pod: [("reporter", it) for it in pod["reports"]]
        )
        self.workloads = {kind: Mirror(_workload, self._wakes(kind)) for kind in KINDS}

    def start(self) -> None:
        self.checkpoints.follow(self._api, kinds.CHECKPOINTS)
        self.pods.follow(self._api, Pod)
        for kind, mirror in self.workloads.items():
            mirror.follow(self._api, KINDS[kind])

    def wait_until_listed(self) -> None:
        for each in self.checkpoints, self.pods, *self.workloads.values():
            each.is_listed.wait()

    def node_of(self, checkpoint: Object, *, or_one_that_leaves: bool = False) -> str | None:
        """Where the job's pod runs. A job whose node has died is still said to run."""
        pod = self.pods.get((checkpoint["metadata"]["namespace"], checkpoint["status"].get("pod", "")))
        if not pod or pod["has_ended"] or (pod["is_leaving"] and not or_one_that_leaves):
            return None
        # A StatefulSet's next pod has the same name.
        return pod["node"] if checkpoint["status"].get("node") in (None, pod["node"]) else None

    def has_reporter(self, node: str) -> bool:
        return bool(self.pods.under(("reporter", node)))

    def reporters(self) -> list[str]:
        return [each["reports"][0] for each in self.pods.under(("reporter", None))]

    def _pod(self, pod: Object) -> Object | None:
        metadata, spec, status = pod["metadata"], pod["spec"], pod.get("status", {})
        conditions = {each["type"]: each for each in status.get("conditions") or ()}
        labels, is_leaving = metadata.get("labels", {}), bool(metadata.get("deletionTimestamp"))
        is_reporter = metadata["namespace"] == self._namespace and _REPORTER in labels.items()
        is_ready = conditions.get("Ready", {}).get("status") == "True" and not is_leaving
        has_switch = any(objects.variable(each, "TARDIS_ENABLE") for each in objects.containers_of(pod))
        has_class = spec.get("runtimeClassName") == "tardis"
        is_ours = has_switch or has_class or objects.ENABLE in labels
        if not (is_reporter or is_ours):
            return None
        return {
            "uid": metadata["uid"],
            "node": spec.get("nodeName"),
            "is_pending": status.get("phase") == "Pending",
            "is_leaving": is_leaving,
            "has_ended": status.get("phase") in ("Failed", "Succeeded"),
            "is_misplaced": conditions.get("DisruptionTarget", {}).get("reason") == objects.WRONG_NODE,
            "lacks_image": bool(objects.lacking_images(pod)),
            "is_doubtful": is_ours and not (has_switch and has_class),
            "is_steered": objects.STEERED in metadata.get("annotations", {}) and not spec.get("nodeName"),
            "created": metadata["creationTimestamp"],
            "reports": (spec["nodeName"], None) if is_reporter and is_ready else (),
        }

    def _pod_changed(self, key: Key) -> None:
        self.pods_due.add(key)
        for each in self.checkpoints.under(("Pod", *key)):
            self.checkpoints_due.add(objects.key_of(each))

    def _wakes(self, kind: str) -> Callable[[Key], None]:
        def changed(key: Key) -> None:
            for each in self.checkpoints.under((kind, *key)):
                self.checkpoints_due.add(objects.key_of(each))

        return changed


def _workload(thing: Object) -> Object:
    """A StatefulSet at zero replicas counts as suspended. A ReplicaSet at zero may be a past rollout's."""
    is_stateful = "podManagementPolicy" in thing["spec"]
    is_suspended = thing["spec"].get("suspend") or (is_stateful and thing["spec"].get("replicas") == 0)
    return {"uid": thing["metadata"]["uid"], "is_suspended": bool(is_suspended)}


def _checkpoint(thing: Object) -> Object:
    metadata, status = thing["metadata"], thing.get("status", {})
    return {
        "metadata": {key: metadata[key] for key in ("namespace", "name", "uid", "resourceVersion")},
        "asked": (metadata.get("annotations") or {}).get(objects.REQUEST),
        "label": (metadata.get("labels") or {}).get(objects.ERRAND),
        "has_any": bool(status.get("checkpoints")),
        "status": {key: value for key, value in status.items() if key not in _UNUSED},
    }


def _checkpoint_indexes(checkpoint: Object) -> Iterable[Hashable]:
    namespace, status = checkpoint["metadata"]["namespace"], checkpoint["status"]
    yield "Pod", namespace, status.get("pod", "")
    yield "seat", namespace, status.get("successor", {}).get("seat")
    if owner := status.get("owner"):
        yield owner["kind"], namespace, owner["name"]
