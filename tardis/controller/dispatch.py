"""Handing errands to the nodes: an owner's request, or a note of what has become of a workload."""

from __future__ import annotations

import os
import random
import re
import time

from tardis import units
from tardis.controller.agenda import Key
from tardis.controller.cluster import KINDS, ClusterView
from tardis.errors import TardisError
from tardis.kubernetes import objects
from tardis.kubernetes.api import Api
from tardis.kubernetes.kinds import CHECKPOINTS
from tardis.kubernetes.objects import Object
from tardis.store.model import WorkloadState

_REQUEST = re.compile(r"(check|save|afresh)|(recover)[= ] *([a-z]+-[A-Za-z0-9-]{1,80})")
_CHOICES = "check, save, afresh or recover=gen-N"
# Seconds for a node to begin an errand, between looks at one that is open, and before a note is tried again.
_BEGIN_WITHIN, _LOOK_AGAIN, _TRY_AGAIN = 60, 20, 120


class Dispatch:
    def __init__(self, api: Api, view: ClusterView) -> None:
        self._api, self._view = api, view

    def step(self) -> None:
        self._view.wait_until_listed()
        key = self._view.checkpoints_due.take()
        try:
            if checkpoint := self._view.checkpoints.get(key):
                self.see_to(checkpoint)
        except TardisError:
            self._view.checkpoints_due.add(key, _LOOK_AGAIN)
            raise

    def see_to(self, checkpoint: Object) -> None:
        """One change at a time. Each brings the object back here, as does another's that made ours fail."""
        status, key = checkpoint["status"], objects.key_of(checkpoint)
        kind = next(
            (it for it in ("request", "upkeep") if status.get(it, {}).get("state") in ("Pending", "Running")),
            None,
        )
        label = objects.tag(status[kind]["node"]) if kind else None
        if kind and (why := self._why_given_up(status[kind])):
            self._set(checkpoint, {kind: {"state": "Failed", "message": why}})
        elif checkpoint["asked"] is not None and not kind:
            self._take(checkpoint)
        elif label != checkpoint["label"]:
            # The annotation stays until the status has the request, so that a crash in between loses none.
            is_taken = (
                kind == "request"
                and status[kind]["state"] == "Pending"
                and status[kind]["asked"] == _shown(checkpoint["asked"])
            )
            metadata = {
                "labels": {objects.ERRAND: label},
                "annotations": {objects.REQUEST: None} if is_taken else {},
            }
            self._api.patch(CHECKPOINTS, checkpoint, {"metadata": metadata})
        elif kind:
            self._view.checkpoints_due.add(key, _LOOK_AGAIN)
        else:
            self._keep_up(key, checkpoint)

    def _take(self, checkpoint: Object) -> None:
        if checkpoint["label"]:
            # Or else the node would begin while the annotation is still there.
            self._api.patch(CHECKPOINTS, checkpoint, {"metadata": {"labels": {objects.ERRAND: None}}})
            return
        errand = self._request(checkpoint) | {"asked": _shown(checkpoint["asked"])}
        if (changed := self._set(checkpoint, {"request": errand})) and errand["state"] == "Failed":
            self._api.patch(CHECKPOINTS, changed, {"metadata": {"annotations": {objects.REQUEST: None}}})

    def _request(self, checkpoint: Object) -> Object:
        if not (found := _REQUEST.fullmatch(units.tidy(checkpoint["asked"][:200]).lower())):
            return _errand(None, message=f"{objects.REQUEST} is none of {_CHOICES}")
        if not objects.job_of(checkpoint):
            return _errand(None, message="No node has made this object, so it stands for no job")
        action, node = found[1] or found[2], self._view.node_of(checkpoint, or_one_that_leaves=True)
        if node:
            if not self._view.has_reporter(node):
                return _errand(None, message=f"Tardis's pod on {node}, where the job runs, is not ready")
        elif action in ("check", "save"):
            return _errand(None, message="The job is not running")
        elif not (node := self._any_node()):
            return _errand(None, message="No node with Tardis is ready. Ask again once there is one")
        return _errand(node, action, found[3] or "")

    def _why_given_up(self, errand: Object) -> str | None:
        if time.time() - objects.moment(errand["time"]) < _BEGIN_WITHIN:
            return None
        if errand["state"] == "Pending":
            return f"The node {errand['node']} did not begin it within {_BEGIN_WITHIN}s"
        return None if self._view.has_reporter(errand["node"]) else f"The node {errand['node']} has gone"

    def _keep_up(self, key: Key, checkpoint: Object) -> None:
        last = checkpoint["status"].get("upkeep", {})
        if not (wanted := self._standing(checkpoint)) or wanted == checkpoint["status"].get("standing"):
            return
        wait = (
            _TRY_AGAIN - (time.time() - objects.moment(last["time"])) if last.get("argument") == wanted else 0
        )
        if wait > 0 or not (node := self._any_node()):
            self._view.checkpoints_due.add(key, wait if wait > 0 else _LOOK_AGAIN)
            return
        owner = checkpoint["status"]["owner"]
        # A watch may lag behind, and this leads to the checkpoint's removal.
        found = wanted == WorkloadState.DELETED and self._api.get(KINDS[owner["kind"]], key[0], owner["name"])
        if found and _is_same(owner, found["metadata"]["uid"]):
            return
        self._set(checkpoint, {"upkeep": _errand(node, "workload", wanted)})

    def _standing(self, checkpoint: Object) -> WorkloadState | None:
        """None if there is nothing to note."""
        status, owner = checkpoint["status"], checkpoint["status"].get("owner", {})
        has_pod = self._view.node_of(checkpoint, or_one_that_leaves=True)
        if has_pod or not checkpoint["has_any"] or owner.get("kind") not in KINDS:
            return None
        found = self._view.workloads[owner["kind"]].get((checkpoint["metadata"]["namespace"], owner["name"]))
        if not (found and _is_same(owner, found["uid"])):
            # TARDIS_JOB says that another workload may carry the job on.
            return (
                WorkloadState.ACTIVE if status.get("successor", {}).get("isNamed") else WorkloadState.DELETED
            )
        if found["is_suspended"]:
            return WorkloadState.SUSPENDED
        # Only the node knew whether a replica was stopped by a rollout.
        return None if owner["kind"] == "ReplicaSet" else WorkloadState.ACTIVE

    def _any_node(self) -> str | None:
        return random.choice(nodes) if (nodes := self._view.reporters()) else None

    def _set(self, checkpoint: Object, status: Object) -> Object | None:
        return self._api.patch(CHECKPOINTS.Status, checkpoint, {"status": status})


def _is_same(owner: Object, uid: str) -> bool:
    """A StatefulSet that is made anew has the same pods, and so the same jobs."""
    return bool(owner["kind"] == "StatefulSet" or owner["uid"] == uid)


def _errand(
    node: str | None, action: str | None = None, argument: str | None = None, message: str | None = None
) -> Object:
    """Without a node it has failed. Every field is named, so that none of the last errand's stays."""
    named = {
        "id": os.urandom(8).hex(),
        "time": units.timestamp(time.time()),
        "action": action,
        "argument": argument,
    }
    return named | {"node": node, "state": "Pending" if node else "Failed", "message": message}


def _shown(asked: str | None) -> str | None:
    return None if asked is None else units.show_text(asked[:100])
