"""Telling Kubernetes that a pod's end is not the job's fault, and keeping pods off a node that is going."""

from __future__ import annotations

import queue
import time

from tardis import store
from tardis.kubernetes.api import Api, PodId
from tardis.lifecycle import node_fate
from tardis.node.context import Node
from tardis.node.record import Phase, Record
from tardis.store.model import ClaimPhase

# On a node that the reporter has cordoned, so that it undoes no operator's cordon.
CORDONED = "tardis/cordoned"
# The kubelet ends a create after two minutes, and Kubernetes takes a mark back after two more.
_SLOW_CREATE, _MARK_AGAIN = 90, 60
_LOOK_EVERY = 1


class Disruptions:
    def __init__(self, api: Api, node: Node, turned_away: queue.SimpleQueue[PodId]) -> None:
        self._api, self._node, self._turned_away = api, node, turned_away
        self._marked: dict[PodId, float] = {}
        self._to_delete: set[PodId] = set()
        self._is_cordoned: bool | None = None
        self._looked_at = 0.0

    def tick(self) -> None:
        doomed = node_fate.is_doomed(self._node)
        if not doomed and time.monotonic() - self._looked_at < _LOOK_EVERY:
            return
        self._looked_at, records = time.monotonic(), _by_pod(self._node)
        for pod, own in records.items():
            if doomed and any(each.was_asked_to_end or not each.has_exited for each in own):
                self._mark(pod, "TardisPreemption", "The cloud is taking this pod's node")
                self._to_delete.add(pod)
            elif any(map(_is_slow_to_start, own)):
                self._mark(pod, "TardisSecondTry", "Its restore may take longer than the kubelet waits")
        if doomed != self._is_cordoned:
            self._cordon(doomed)
        while not self._turned_away.empty():
            self._to_delete.add(self._turned_away.get())
        self._marked = {pod: when for pod, when in self._marked.items() if pod in records}
        # Only once its jobs are saved: a deletion would end one whose checkpoint has failed.
        ended = [pod for pod in self._to_delete if not any(each.alive() for each in records.get(pod, ()))]
        if ended:
            # One that cannot be deleted must not keep the others.
            self._to_delete.remove(ended[0])
            self._api.delete(ended[0])

    def _mark(self, pod: PodId, reason: str, message: str) -> None:
        if time.monotonic() - self._marked.get(pod, -_MARK_AGAIN) >= _MARK_AGAIN:
            self._api.mark_disrupted(pod, reason, message)
            self._marked[pod] = time.monotonic()

    def _cordon(self, doomed: bool) -> None:
        node = self._api.change_node({})
        is_ours = CORDONED in node["metadata"].get("annotations", {})
        if doomed and not node["spec"].get("unschedulable"):
            marked = {"annotations": {CORDONED: "notice"}}
            self._api.change_node({"metadata": marked, "spec": {"unschedulable": True}})
            self._api.event(None, "Preempted", "The cloud is taking this node", is_warning=True)
        elif is_ours and not doomed:
            unmarked = {"annotations": {CORDONED: None}}
            self._api.change_node({"metadata": unmarked, "spec": {"unschedulable": None}})
        if not doomed:
            self._to_delete.clear()
        self._is_cordoned = doomed


def announce_departures(api: Api, node: Node) -> None:
    """A Job replaces a pod as soon as it is being deleted, which may be long before its stop signal.

    A new pod of a Job that is not indexed would take a worker that still runs for another one.
    """
    for pod, own in _by_pod(node).items():
        running = [each for each in own if each.is_interchangeable and each.phase is Phase.RUNNING]
        if running and api.is_being_deleted(pod):
            for record in running:
                store.resume(record.lease_id, timeout=None).announce(ClaimPhase.LEAVING)


def _by_pod(node: Node) -> dict[PodId, list[Record]]:
    found: dict[PodId, list[Record]] = {}
    for record in node.state.records():
        if (pod := record.pod) and pod.uid:
            found.setdefault(PodId(pod.namespace, pod.name, pod.uid), []).append(record)
    return found


def _is_slow_to_start(record: Record) -> bool:
    return record.phase in (Phase.CREATING, Phase.RESTORING) and time.time() - record.created > _SLOW_CREATE
