"""What the reporters and the controller both know of pods, and of the Checkpoints of the chart's crd.yaml."""

from __future__ import annotations

import datetime
import hashlib
import json
import re
from collections.abc import Iterable
from typing import Any

from tardis.bundle.job import KUBERNETES, Job

Object = dict[str, Any]

# The annotation by which an owner asks for something, and the label that calls a node to a Checkpoint.
REQUEST, ERRAND = "tardis/request", "tardis/errand"
# The label by which a pod or a namespace opts in.
ENABLE = "tardis/enable"
# On a pod: the images that its containers had asked for, and the Checkpoints whose CPUs it requires.
PINNED, STEERED = "tardis/pinned", "tardis/steered"
# On a node. The last is followed by a flag of /proc/cpuinfo.
CPU_LEVEL, CPU_FEATURE = "tardis/cpu-level", "tardis/has-"
READY, GPU = "tardis/ready", "tardis/gpu-"
INSTANCE_TYPE = "node.kubernetes.io/instance-type"
# The reason of the condition of a pod that was refused by a node that does not fit.
WRONG_NODE = "TardisWrongNode"
# Seconds between two looks at all the jobs of a store.
SWEEP_EVERY = 3600
_NO_IMAGE = "ErrImagePull", "ImagePullBackOff", "ErrImageNeverPull"
_INDEX = "batch.kubernetes.io/job-completion-index"
_NAME = re.compile(r"[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*")


def place_of(job: Job) -> tuple[str, str] | None:
    """The namespace and the name of the job's Checkpoint. None if it is no pod's job."""
    namespace, _, rest = job.name.partition("_")
    name, _, container = rest.rpartition("_")
    if job.namespace != KUBERNETES or not (
        name and _NAME.fullmatch(namespace) and _NAME.fullmatch(container)
    ):
        return None
    if not _NAME.fullmatch(name) or len(name) > 180:
        name = f"{re.sub('[^a-z0-9]+', '-', name.lower())[:100].strip('-') or 'job'}-{tag(name)}"
    return namespace, f"{name}.{container}"


def job_of(checkpoint: Object) -> Job | None:
    """None unless its status names a job of the object's own namespace."""
    job = Job(KUBERNETES, checkpoint.get("status", {}).get("job", "").partition("/")[2])
    return job if place_of(job) == key_of(checkpoint) else None


def key_of(thing: Object) -> tuple[str, str]:
    return thing["metadata"].get("namespace", ""), thing["metadata"].get("name", "")


def tag(name: str) -> str:
    """Short enough for a label's value, which a node's name need not be."""
    return hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()[:16]


def owner_of(thing: Object) -> Object | None:
    owners = (each for each in thing["metadata"].get("ownerReferences") or () if each.get("controller"))
    return next(({key: each[key] for key in ("kind", "name", "uid")} for each in owners), None)


def containers_of(pod: Object) -> list[Object]:
    return [*(pod["spec"].get("initContainers") or ()), *pod["spec"]["containers"]]


def statuses_of(pod: Object) -> list[Object]:
    status = pod.get("status", {})
    return [*(status.get("initContainerStatuses") or ()), *(status.get("containerStatuses") or ())]


def lacking_images(pod: Object) -> set[str]:
    """The containers whose images the kubelet has failed to pull."""
    reasons = {it["name"]: it.get("state", {}).get("waiting", {}).get("reason") for it in statuses_of(pod)}
    return {name for name, reason in reasons.items() if reason in _NO_IMAGE}


def variable(container: Object, name: str) -> str | None:
    """None if it is not set. One whose value comes from elsewhere is a reference to itself."""
    found = [each for each in container.get("env") or () if each["name"] == name]
    return (f"$({name})" if "valueFrom" in found[-1] else found[-1].get("value", "")) if found else None


def seat_of(pod: Object, container: Object) -> str:
    """The same for a container and for those that may carry its job on, even before their pods have names."""
    owner, named = owner_of(pod), variable(container, "TARDIS_JOB")
    index = (pod["metadata"].get("annotations") or {}).get(_INDEX, "")
    if named and "$(" not in named:
        whose = f"named {named}"
    elif owner and owner["kind"] in ("Job", "ReplicaSet"):
        whose = f"{'index' if index else 'any'} {owner['name' if named else 'uid']} {index}"
    else:
        whose = f"pod {pod['metadata'].get('name')}"
    return f"{whose[:300]} {container['name']}"


def revision_of(pod: Object) -> str:
    """It changes when the owner rolls the workload out or makes it anew. Empty for a pod that has none."""
    rollout = (pod["metadata"].get("labels") or {}).get("controller-revision-hash", "")
    return f"{owner['uid']} {rollout}" if (owner := owner_of(pod)) else ""


def noted(thing: Object, annotation: str) -> dict[str, str]:
    """One that holds a JSON object. Anybody may have edited it."""
    try:
        return {
            str(key): str(it) for key, it in json.loads(thing["metadata"]["annotations"][annotation]).items()
        }
    except (KeyError, TypeError, ValueError, AttributeError):
        return {}


def moment(timestamp: str) -> float:
    return datetime.datetime.fromisoformat(timestamp).timestamp()


def gpu_labels(driver: str, models: Iterable[str]) -> dict[str, str]:
    """Those of a node that has that driver, and has proven those GPUs."""
    names = (re.sub("[^A-Za-z0-9]+", "-", each)[:50].strip("-") for each in models)
    return {f"{GPU}driver": driver} | {GPU + name: "true" for name in names}
