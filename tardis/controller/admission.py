"""What new pods and Jobs are given: the opt-in by label, their checkpoint's image and CPU, and free moves."""

from __future__ import annotations

import json

from tardis import units
from tardis.controller import placement
from tardis.controller.cluster import ClusterView
from tardis.kubernetes import objects
from tardis.kubernetes.objects import Object

_POLICY = {
    "rules": [{"action": "Ignore", "onPodConditions": [{"type": "DisruptionTarget", "status": "True"}]}]
}


class Admission:
    """Each method edits its object in place, and changes nothing a second time."""

    def __init__(self, view: ClusterView, *, ignores_disruptions: bool) -> None:
        self._view, self._ignores_disruptions = view, ignores_disruptions

    def job(self, job: Object, *, by_namespace: bool) -> None:
        spec, template = job["spec"], job["spec"]["template"]
        is_ours = template["spec"].get("runtimeClassName") == "tardis" or opts_in(
            template, by_namespace=by_namespace
        )
        can_have = template["spec"].get("restartPolicy") == "Never" and not spec.get("podFailurePolicy")
        if is_ours and can_have and self._ignores_disruptions:
            spec |= {"podFailurePolicy": _POLICY, "podReplacementPolicy": "Failed"}

    def pod(self, pod: Object, namespace: str, *, by_namespace: bool) -> None:
        if opts_in(pod, by_namespace=by_namespace):
            pod["spec"]["runtimeClassName"] = "tardis"
            for each in pod["spec"]["containers"]:
                _set_default(each, "TARDIS_ENABLE", "1")
        if pod["spec"].get("runtimeClassName") != "tardis":
            return
        pinned, steered, choices = dict[str, str](), dict[str, str](), list[list[Object]]()
        for container in objects.containers_of(pod):
            waiting, others = self._predecessors(pod, namespace, container)
            if digest := _digest(pod, container, [*waiting, *others]):
                pinned[container["name"]] = container["image"]
                container["image"] += f"@{digest}"
            needy = [each for each in waiting if each["status"]["successor"].get("cpu")]
            hopeful = [each for each in needy if not _is_stranded(each)]
            if needy and not hopeful:
                _set_default(container, "TARDIS_RESTORE", "auto", over="patient")
            terms = {
                json.dumps(it): it
                for each in hopeful
                for it in placement.terms_for(each["status"]["successor"])
            }
            if terms and list(terms.values()) not in choices:
                choices.append(list(terms.values()))
                steered[container["name"]] = objects.seat_of(pod, container)
        if pinned:
            _annotate(pod, objects.PINNED, pinned)
        is_free = not pod["spec"].get("nodeName") and not objects.noted(pod, objects.STEERED)
        if choices and is_free and placement.require(pod["spec"], choices):
            _annotate(pod, objects.STEERED, steered)

    def _predecessors(
        self, pod: Object, namespace: str, container: Object
    ) -> tuple[list[Object], list[Object]]:
        """The Checkpoints that this container may carry on, and those of its workload's other workers."""
        seat, waiting, others = objects.seat_of(pod, container), list[Object](), list[Object]()
        for each in self._view.checkpoints.under(("seat", namespace, seat)):
            status, successor = each["status"], each["status"]["successor"]
            is_same = successor["image"] == container["image"] and successor["restore"] != "never"
            if not is_same or not (status.get("savedAt") or status.get("pod")):
                continue
            if not seat.startswith("any "):
                waiting.append(each)
            elif status.get("standing") != "deleted":
                (others if self._view.node_of(each) else waiting).append(each)
        return waiting, others


def opts_in(pod: Object, *, by_namespace: bool) -> bool:
    """A pod's own label wins over its namespace's, which passes over the pods that are tied to a node."""
    metadata = pod.get("metadata") or {}
    if pod["spec"].get("runtimeClassName") not in (None, "tardis"):
        return False
    if (label := (metadata.get("labels") or {}).get(objects.ENABLE)) is not None:
        return is_on(label)
    return by_namespace and (objects.owner_of({"metadata": metadata}) or {}).get("kind") not in (
        "DaemonSet",
        "Node",
    )


def is_on(value: str) -> bool:
    try:
        return units.switch(value)
    except ValueError:
        return False


def _is_stranded(checkpoint: Object) -> bool:
    """No node has fitted that checkpoint for as long as a pod waits for one."""
    return bool(checkpoint["status"].get("stranded") == moment_of(checkpoint))


def moment_of(checkpoint: Object) -> str:
    """It changes once the job has got on."""
    return str(checkpoint["status"].get("savedAt") or checkpoint["status"].get("pod"))


def _digest(pod: Object, container: Object, checkpoints: list[Object]) -> str | None:
    """A rollout, or a workload that is made anew, may be meant to get what the tag now names."""
    revision = objects.revision_of(pod)
    same = (
        it["status"]["successor"] for it in checkpoints if it["status"]["successor"]["revision"] == revision
    )
    return (
        next((each.get("digest") for each in same), None)
        if revision and "@" not in container["image"]
        else None
    )


def _set_default(container: Object, name: str, value: str, over: str | None = None) -> None:
    if objects.variable(container, name) in (None, over):
        others = [each for each in container.get("env") or () if each["name"] != name]
        container["env"] = [*others, {"name": name, "value": value}]


def _annotate(pod: Object, name: str, value: dict[str, str]) -> None:
    pod["metadata"]["annotations"] = (pod["metadata"].get("annotations") or {}) | {name: json.dumps(value)}
