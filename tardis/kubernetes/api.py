"""All that the reporter asks of the API server. The chart's role and policy allow this and no more."""

from __future__ import annotations

import contextlib
import datetime
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

from lightkube import ApiError, Client, KubeConfig
from lightkube.models.core_v1 import EventSource, ObjectReference
from lightkube.models.meta_v1 import ObjectMeta
from lightkube.resources.core_v1 import Event, Node, Pod
from lightkube.types import PatchType

from tardis import units
from tardis.errors import TardisError

_MAX_MESSAGE = 1000


class PodId(NamedTuple):
    namespace: str
    name: str
    uid: str


class ApiFailure(TardisError):
    reason = "api_failed"


class Api:
    def __init__(self, node: str, service_account: str) -> None:
        self.node = node
        self._client = Client(KubeConfig.from_service_account(service_account), trust_env=False)

    def event(self, about: PodId | None, reason: str, message: str, *, is_warning: bool) -> None:
        """About a pod, or else about this node."""
        now = datetime.datetime.now(datetime.UTC).replace(microsecond=0)
        namespace, name, uid = about or ("default", self.node, self.node)
        subject = ObjectReference(apiVersion="v1", kind="Pod" if about else "Node", name=name, uid=uid)
        subject.namespace = namespace if about else None
        event = Event(
            involvedObject=subject,
            metadata=ObjectMeta(name=f"{name[:230].rstrip('.-')}.{os.urandom(8).hex()}", namespace=namespace),
            reason=reason,
            message=units.show_text(message)[:_MAX_MESSAGE],
            type="Warning" if is_warning else "Normal",
            source=EventSource(component="tardis", host=self.node),
            firstTimestamp=now,
            lastTimestamp=now,
            count=1,
        )
        with _asking("record an Event"):
            self._client.create(event)

    def change_node(self, patch: dict[str, Any]) -> dict[str, Any]:
        """Returns the node as it then is. An empty patch only reads it."""
        with _asking("change this node", excused=()):
            return dict(self._client.patch(Node, self.node, patch, patch_type=PatchType.MERGE).to_dict())

    def mark_disrupted(self, pod: PodId, reason: str, message: str) -> None:
        """A Job's podFailurePolicy can then tell its end from a failure of the job's."""
        now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        condition = {"type": "DisruptionTarget", "status": "True", "reason": reason}
        condition |= {"lastTransitionTime": now, "message": units.show_text(message)[:_MAX_MESSAGE]}
        # With the UID, the patch fails on a later pod of that name.
        patch = {"metadata": {"uid": pod.uid}, "status": {"conditions": [condition]}}
        with _asking("mark a pod as disrupted", excused=(404, 409, 422)):
            self._client.patch(Pod.Status, pod.name, patch, namespace=pod.namespace)

    def delete(self, pod: PodId) -> None:
        """Not an eviction, which names no node, so that no admission policy could hold it to this one."""
        if not self.is_being_deleted(pod):
            with _asking("delete a pod"):
                self._client.delete(Pod, pod.name, namespace=pod.namespace)

    def pod(self, pod: PodId) -> dict[str, Any] | None:
        """None if it is gone, or if a later pod has its name."""
        with _asking("look at a pod"):
            found = dict(self._client.get(Pod, pod.name, namespace=pod.namespace).to_dict())
            return found if found["metadata"]["uid"] == pod.uid else None
        return None

    def is_being_deleted(self, pod: PodId) -> bool:
        return not (found := self.pod(pod)) or bool(found["metadata"].get("deletionTimestamp"))


@contextlib.contextmanager
def _asking(what: str, excused: tuple[int, ...] = (404,)) -> Iterator[None]:
    """`excused` are the statuses which say that the pod has gone."""
    try:
        yield
    except ApiError as error:
        if error.status.code not in excused:
            raise ApiFailure(f"the API server refused to {what}: {error.status.message}") from None
    except Exception as error:
        # The library passes on the errors of whichever HTTP client it has.
        raise ApiFailure(f"the API server could not be asked to {what}: {error}") from None
