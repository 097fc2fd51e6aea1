"""What a pod's end means to the Job or the Deployment that owns it."""

from __future__ import annotations

from lightkube.resources.core_v1 import Namespace

from tardis.kubernetes import kinds, objects
from tardis.kubernetes.api import Api, PodId
from tardis.kubernetes.objects import Object

_KINDS = {"Job": kinds.JOBS, "ReplicaSet": kinds.REPLICA_SETS, "Deployment": kinds.DEPLOYMENTS}
_REVISION = "deployment.kubernetes.io/revision"
# A Job counts a pod that has failed, towards its backoffLimit and its delay, only while the pod has this.
_TRACKING = "batch.kubernetes.io/job-tracking"
_INDEX_FAILURES = "batch.kubernetes.io/job-index-failure-count"


def is_unwanted(api: Api, id: PodId) -> bool:
    """Whether no pod will replace this one. False unless the API server shows that."""
    if not ((pod := api.pod(id)) and pod["metadata"].get("deletionTimestamp") and _is_owned(pod)):
        return False
    if not (owner := _owner(api, pod)):
        return True
    if owner["kind"] == "ReplicaSet" and _is_owned(owner):
        deployment = _owner(api, owner)
        # A rollout may be paused, and its old pods are then replaced like any others.
        if not deployment or (_revision(owner) != _revision(deployment) and not is_disrupted(pod)):
            return True
    # A namespace's pods are deleted before their owners.
    return bool((api.get(Namespace, None, id.namespace) or {}).get("metadata", {}).get("deletionTimestamp"))


def excuse(api: Api, id: PodId, container: str, *, is_reset: bool) -> None:
    """That container has ended, or is about to. So its pod is sure to fail, and cannot finish uncounted."""
    if not ((pod := api.pod(id)) and _TRACKING in (pod["metadata"].get("finalizers") or ())):
        return
    is_needed = any(each["name"] == container for each in pod["spec"]["containers"])
    # A probe or a deadline stops a container in the same way, and is the job's own failure.
    is_move = is_reset or pod["metadata"].get("deletionTimestamp") or is_disrupted(pod)
    if not (is_needed and is_move and _is_owned(pod) and _ignores_disruptions(_owner(api, pod))):
        return
    if pod["metadata"].get("annotations", {}).get(_INDEX_FAILURES, "0") == "0":
        api.remove_finalizer(id, _TRACKING)
    else:
        # The next pod of its index would get a count of 0.
        api.mark_disrupted(id, "TardisMove", "The job carries on in another pod")


def _is_owned(thing: Object) -> bool:
    return (objects.owner_of(thing) or {}).get("kind") in _KINDS


def _owner(api: Api, thing: Object) -> Object | None:
    """None if it has been deleted."""
    named = objects.owner_of(thing) or {}
    found = api.get(_KINDS[named["kind"]], thing["metadata"]["namespace"], named["name"])
    metadata = found["metadata"] if found else {}
    is_going = metadata.get("deletionTimestamp") and "orphan" not in (metadata.get("finalizers") or ())
    return found if metadata.get("uid") == named["uid"] and not is_going else None


def _revision(thing: Object) -> str | None:
    return (thing["metadata"].get("annotations") or {}).get(_REVISION)


def is_disrupted(pod: Object) -> bool:
    conditions = pod["status"].get("conditions") or ()
    return any(each["type"] == "DisruptionTarget" and each["status"] == "True" for each in conditions)


def _ignores_disruptions(job: Object | None) -> bool:
    """Only a Job that never restarts containers can have such a rule."""
    rules = (job["spec"].get("podFailurePolicy") or {}).get("rules", ()) if job else ()
    ignored = (
        each for rule in rules if rule["action"] == "Ignore" for each in rule.get("onPodConditions") or ()
    )
    return any(each["type"] == "DisruptionTarget" for each in ignored)
