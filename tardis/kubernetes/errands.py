"""Doing what the controller has assigned to this node: owners' requests, and notes on workloads."""

from __future__ import annotations

import threading
import time

from tardis import log, units
from tardis.errors import TardisError
from tardis.kubernetes import objects
from tardis.kubernetes.api import Api, ApiFailure
from tardis.kubernetes.kinds import CHECKPOINTS
from tardis.kubernetes.objects import Object
from tardis.kubernetes.publisher import Publisher, visit

_AT_ONCE = 4
_TELL_TRIES, _TELL_PAUSE = 100, 3


class Errands:
    def __init__(self, api: Api, publisher: Publisher) -> None:
        self._api, self._publisher, self._turns = api, publisher, threading.Semaphore(_AT_ONCE)
        self._under_way: set[str] = set()

    def follow(self) -> None:
        ours = {objects.ERRAND: objects.tag(self._api.node)}
        self._api.follow(CHECKPOINTS, self._consider, lambda _: None, lambda _: None, labels=ours)

    def _consider(self, checkpoint: Object) -> None:
        """Only the status counts, since a namespace's owner can change the labels."""
        status = checkpoint.get("status", {})
        for kind in "request", "upkeep":
            errand = status.get(kind) or {}
            if errand.get("node") != self._api.node or errand.get("id") in self._under_way:
                continue
            if errand["state"] == "Pending":
                # Whoever makes this change does the errand, so it is never done twice.
                if self._api.patch(CHECKPOINTS.Status, checkpoint, {"status": {kind: {"state": "Running"}}}):
                    self._under_way.add(errand["id"])
                    threading.Thread(target=self._do, args=(checkpoint, kind), daemon=True).start()
            elif errand["state"] == "Running":
                outcome = {"state": "Failed", "message": "The node's reporter was restarted meanwhile"}
                self._api.patch(CHECKPOINTS.Status, checkpoint, {"status": {kind: outcome}})

    def _do(self, checkpoint: Object, kind: str) -> None:
        status, errand = checkpoint["status"], checkpoint["status"][kind]
        try:
            if not (job := objects.job_of(checkpoint)):
                raise TardisError("this object names no job of its namespace")
            with self._turns:
                done = visit(
                    {"run": [status["store"], job.name, errand["action"], errand.get("argument", "")]}
                )
            self._publisher.touch(job.name, status["store"])
        except TardisError as error:
            done = {"error": str(error)}
        message = units.show_text(done.get("error") or done.get("message", ""))[:1000]
        outcome = {
            "state": "Failed" if "error" in done else "Done",
            "message": message[:1].upper() + message[1:],
        }
        found = {"findings": done["findings"]} if "findings" in done else {}
        with log.tolerated("cluster.failed", "a request's outcome was not told"):
            self._tell(checkpoint, kind, {kind: outcome, **found})
        self._under_way.discard(errand["id"])

    def _tell(self, checkpoint: Object, kind: str, status: Object) -> None:
        for tries_left in reversed(range(_TELL_TRIES)):
            try:
                now = self._api.get(CHECKPOINTS, *objects.key_of(checkpoint)) or {}
                if now.get("status", {}).get(kind, {}).get("id") != checkpoint["status"][kind]["id"]:
                    return
                if self._api.patch(CHECKPOINTS.Status, now, {"status": status}):
                    return
            except ApiFailure:
                if not tries_left:
                    raise
                time.sleep(_TELL_PAUSE)
