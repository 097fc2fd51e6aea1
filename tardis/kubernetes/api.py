"""Requests to the API server, in plain JSON values. The chart's roles and policy say who may make which."""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, NoReturn

from lightkube import ApiError, Client, KubeConfig
from lightkube.resources.core_v1 import Event, Node, Pod
from lightkube.types import PatchType

from tardis import units
from tardis.errors import TardisError
from tardis.kubernetes import objects
from tardis.kubernetes.objects import Object

_MAX_MESSAGE = 1000
_PAGE, _WATCH_FOR = 250, 900
# The object has gone, or has changed since it was read.
STALE = 404, 409, 422


class PodId(NamedTuple):
    namespace: str
    name: str
    uid: str


class ApiFailure(TardisError):
    reason = "api_failed"
    status = 0


class Api:
    def __init__(self, node: str, service_account: str) -> None:
        """`node` is empty for the controller."""
        self.node = node
        self._client: Any = Client(KubeConfig.from_service_account(service_account), trust_env=False)
        # The library would wait for ever on a watch whose server has vanished.
        self._client._client._watch_timeout.read = _WATCH_FOR + 30

    def get(self, kind: Any, namespace: str | None, name: str) -> Object | None:
        with _asking(f"look at {name}"):
            return dict(self._client.get(kind, name, namespace=namespace).to_dict())
        return None

    def find(self, kind: Any, namespace: str | None = "*", **selectors: Any) -> Iterator[Object]:
        with _asking("list objects", excused=()):
            for each in self._client.list(kind, namespace=namespace, chunk_size=_PAGE, **selectors):
                yield each.to_dict()

    def create(self, kind: Any, thing: Object) -> Object | None:
        """None if it is there already."""
        with _asking(f"create {thing['metadata']['name']}", excused=(409,)):
            return dict(self._client.create(kind.from_dict(thing)).to_dict())
        return None

    def patch(self, kind: Any, thing: Object, patch: Object, *, if_unchanged: bool = True) -> Object | None:
        """A JSON merge patch. Returns the object as it then is, or None if it has gone or has changed."""
        (namespace, name), guard = objects.key_of(thing), "resourceVersion" if if_unchanged else "uid"
        patch = patch | {"metadata": patch.get("metadata", {}) | {guard: thing["metadata"][guard]}}
        with _asking(f"change {name}", excused=(404, 409) if if_unchanged else STALE):
            changed = self._client.patch(
                kind, name, patch, namespace=namespace or None, patch_type=PatchType.MERGE
            )
            return dict(changed.to_dict())
        return None

    def remove(self, kind: Any, thing: Object) -> None:
        namespace, name = objects.key_of(thing)
        with _asking(f"delete {name}"):
            self._client.delete(kind, name, namespace=namespace)

    def follow(
        self,
        kind: Any,
        changed: Callable[[Object], None],
        gone: Callable[[tuple[str, str]], None],
        listed: Callable[[set[tuple[str, str]]], None],
        **selectors: Any,
    ) -> NoReturn:
        """List, and then watch until that fails. `listed` is told all that the list had."""
        selectors, keys = {"namespace": "*"} | selectors, set()
        with _asking("watch objects", excused=()):
            for each in (listing := self._client.list(kind, chunk_size=_PAGE, **selectors)):
                changed(thing := each.to_dict())
                keys.add(objects.key_of(thing))
            listed(keys)
            since = {"resource_version": listing.resourceVersion, "server_timeout": _WATCH_FOR}
            for change, each in self._client.watch(kind, **since, **selectors):
                if change == "DELETED":
                    gone(objects.key_of(each.to_dict()))
                else:
                    changed(each.to_dict())
        raise ApiFailure("the API server has ended a watch")

    def event(
        self, about: PodId | None, reason: str, message: str, *, is_warning: bool, once: bool = False
    ) -> None:
        """About a pod, or else about this node. With `once`, a pod gets one Event of that reason."""
        now, (namespace, name, uid) = (
            units.timestamp(time.time()),
            about or ("default", self.node, self.node),
        )
        subject = {"apiVersion": "v1", "kind": "Pod" if about else "Node", "name": name, "uid": uid}
        suffix = objects.tag(f"{uid} {reason}") if once else os.urandom(8).hex()
        event = {
            "involvedObject": subject | ({"namespace": namespace} if about else {}),
            "metadata": {"name": f"{name[:230].rstrip('.-')}.{suffix}", "namespace": namespace},
            "reason": reason,
            "message": units.show_text(message)[:_MAX_MESSAGE],
            "type": "Warning" if is_warning else "Normal",
            "source": {"component": "tardis", "host": self.node},
            "firstTimestamp": now,
            "lastTimestamp": now,
            "count": 1,
        }
        try:
            self.create(Event, event)
        except ApiFailure as error:
            if not is_namespace_gone(error):
                raise

    def change_node(self, patch: Object) -> Object:
        """Returns the node as it then is. An empty patch only reads it."""
        with _asking("change this node", excused=()):
            return dict(self._client.patch(Node, self.node, patch, patch_type=PatchType.MERGE).to_dict())

    def mark_disrupted(self, pod: PodId, reason: str, message: str) -> None:
        """A Job's podFailurePolicy can then tell its end from a failure of the job's."""
        condition = {"type": "DisruptionTarget", "status": "True", "reason": reason}
        condition |= {"lastTransitionTime": units.timestamp(time.time())}
        condition |= {"message": units.show_text(message)[:_MAX_MESSAGE]}
        self._change_status(pod, "mark a pod as disrupted", {}, {"status": {"conditions": [condition]}})

    def remove_finalizer(self, pod: PodId, finalizer: str) -> None:
        self._change_status(pod, "release a pod", {"$deleteFromPrimitiveList/finalizers": [finalizer]}, {})

    def set_images(self, pod: Object, images: dict[str, str]) -> None:
        spec = {
            kind: [{"name": it["name"], "image": images[it["name"]]} for it in some if it["name"] in images]
            for kind in ("initContainers", "containers")
            if (some := pod["spec"].get(kind))
        }
        namespace, name, uid = id_of(pod)
        with _asking("change a pod's image"):
            self._client.patch(Pod, name, {"metadata": {"uid": uid}, "spec": spec}, namespace=namespace)

    def delete(self, pod: PodId) -> None:
        """Not an eviction, which names no node, so that no admission policy could hold it to this one."""
        if not self.is_being_deleted(pod):
            with _asking("delete a pod"):
                self._client.delete(Pod, pod.name, namespace=pod.namespace)

    def pod(self, pod: PodId) -> Object | None:
        """None if it is gone, or if a later pod has its name."""
        found = self.get(Pod, pod.namespace, pod.name)
        return found if found and found["metadata"]["uid"] == pod.uid else None

    def is_being_deleted(self, pod: PodId) -> bool:
        return not (found := self.pod(pod)) or bool(found["metadata"].get("deletionTimestamp"))

    def _change_status(self, pod: PodId, what: str, metadata: Object, rest: Object) -> None:
        # With the UID, the patch fails on a later pod of that name.
        patch = {"metadata": {"uid": pod.uid, **metadata}, **rest}
        with _asking(what, excused=STALE):
            self._client.patch(Pod.Status, pod.name, patch, namespace=pod.namespace)


def id_of(pod: Object) -> PodId:
    return PodId(*objects.key_of(pod), pod["metadata"]["uid"])


def is_namespace_gone(error: ApiFailure) -> bool:
    """For a create that has failed."""
    return error.status == 404 or (error.status == 403 and "being terminated" in error.message)


@contextlib.contextmanager
def _asking(what: str, excused: tuple[int, ...] = (404,)) -> Iterator[None]:
    """`excused` are the statuses which say that the object has gone."""
    try:
        yield
    except ApiError as error:
        if error.status.code not in excused:
            (failure := ApiFailure(f"the API server refused to {what}: {error.status.message}")).status = (
                error.status.code or 0
            )
            raise failure from None
    except TardisError:
        raise
    except Exception as error:
        # The library passes on the errors of whichever HTTP client it has.
        raise ApiFailure(f"the API server could not be asked to {what}: {error!r}") from None
