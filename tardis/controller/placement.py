"""The node affinity that takes a pod to a CPU and a GPU on which its job can be restored."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping

from tardis.bundle import cpu
from tardis.kubernetes import objects
from tardis.kubernetes.objects import Object

# More than this many terms are of no use to a scheduler, and the pod then goes without ours.
_MAX_TERMS = 64
_REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"


def labels_for(successor: Object) -> dict[str, str | None]:
    """Those that a fitting node has, and as None those that it lacks."""
    needs, architecture = successor["cpu"], successor.get("architecture")
    found: dict[str, str | None] = {"kubernetes.io/arch": architecture} if architecture else {}
    features = {*needs["features"].split()}
    # A pool can promise a level before it has any node.
    if levels := [each for each in cpu.LEVELS if {*cpu.features(each)} <= features]:
        found[f"tardis/{levels[-1]}"] = "true"
        features -= {*cpu.features(levels[-1])}
    found |= {objects.CPU_FEATURE + each: "true" for each in sorted(features)}
    if gpu := needs.get("gpu"):
        found |= objects.gpu_labels(gpu["driver"], gpu["models"])
    return found | {objects.CPU_FEATURE + each: None for each in needs["without"].split()}


def terms_for(successor: Object) -> list[Object]:
    """A node that fits, or else one of the same type that an autoscaler has yet to start."""
    found = [_term(labels_for(successor))]
    if kind := successor["cpu"].get("instanceType"):
        found.append(_term({objects.INSTANCE_TYPE: kind, objects.CPU_LEVEL: None}))
    return found


def require(spec: Object, choices: Iterable[list[Object]]) -> bool:
    """Have the pod meet one term of each of `choices`, beside its own. False if that would be too many."""
    affinity = spec.get("affinity") or {}
    own = ((affinity.get("nodeAffinity") or {}).get(_REQUIRED) or {}).get("nodeSelectorTerms") or [{}]
    combined = list(itertools.islice(itertools.product(own, *choices), _MAX_TERMS + 1))
    if len(combined) > _MAX_TERMS:
        return False
    terms = [
        first
        | {"matchExpressions": [it for each in (first, *rest) for it in each.get("matchExpressions") or ()]}
        for first, *rest in combined
    ]
    nodes = (affinity.get("nodeAffinity") or {}) | {_REQUIRED: {"nodeSelectorTerms": terms}}
    spec["affinity"] = affinity | {"nodeAffinity": nodes}
    return True


def _term(labels: Mapping[str, str | None]) -> Object:
    return {
        "matchExpressions": [
            {"key": key, "operator": "In", "values": [value]}
            if value
            else {"key": key, "operator": "DoesNotExist"}
            for key, value in labels.items()
        ]
    }
