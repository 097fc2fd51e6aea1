"""Keeping each job's Checkpoint as its store has it. A node does that for the jobs that it has news of."""

from __future__ import annotations

import json
import random
import subprocess
import sys
import threading
import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from tardis import log, units
from tardis.admin import remedies, story
from tardis.bundle.job import KUBERNETES, Job
from tardis.errors import TardisError
from tardis.kubernetes import objects, successors
from tardis.kubernetes.api import Api, ApiFailure, PodId, is_namespace_gone
from tardis.kubernetes.kinds import CHECKPOINTS
from tardis.kubernetes.objects import Object
from tardis.log import Line
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.store.model import WorkloadState

_LINES, _HAPPENINGS = 100, 5
_SHOWN = "why", "findings", "checkpoints", "group"
# Seconds before a job is looked at again, at first and at most, and before it is forgotten.
_RETRY, _LONGEST_RETRY, _FORGET_AFTER = 1, 60, 600
_VISIT_TIMEOUT = 600


@dataclass
class _News:
    """What this node knows of one job, beyond its store."""

    store: str = ""
    # The last of its containers that has run here, and that one's pod.
    record: Record | None = None
    pod: Object | None = None
    lines: deque[Line] = field(default_factory=lambda: deque(maxlen=_LINES))
    # The checkpoint whose findings the status has had.
    found_at: str | None = None
    due: float | None = None
    pause: float = _RETRY
    heard_at: float = 0


class Publisher:
    def __init__(self, api: Api, node: Node) -> None:
        self._api, self._node, self._lock = api, node, threading.Lock()
        self._news: dict[str, _News] = {}
        self._seen: dict[str, tuple[str, object]] = {}
        self._instance_type: str | None = None
        # Nodes that start together do not all go through the store at once.
        self._sweep_at = time.monotonic() + random.uniform(60, objects.SWEEP_EVERY)

    def hear(self, line: Line) -> None:
        if name := line.get("job", "").partition("/")[2]:
            self.touch(name).lines.append(line)

    def touch(self, name: str, store: str = "") -> _News:
        """Have the job looked at again."""
        with self._lock:
            news = self._news.setdefault(name, _News())
            news.store, news.heard_at = store or news.store, time.monotonic()
            news.due, news.pause = 0, _RETRY
            return news

    def tick(self) -> None:
        self._notice_changes()
        with self._lock:
            now, present = time.monotonic(), {name for name, _ in self._seen.values()}
            for name, news in list(self._news.items()):
                is_done = news.due is None or not news.store
                if is_done and name not in present and now - news.heard_at > _FORGET_AFTER:
                    del self._news[name]
            due = {
                name: it
                for name, it in self._news.items()
                if it.store and it.due is not None and it.due <= now
            }
            for news in due.values():
                news.due, news.pause = now + news.pause, min(2 * news.pause, _LONGEST_RETRY)
        if due:
            self._publish(due)

    def sweep(self) -> None:
        """Catch up with what no reporter has seen, such as `tardis rm`, expiry or the loss of an object."""
        if time.monotonic() < self._sweep_at:
            return
        self._sweep_at = time.monotonic() + objects.SWEEP_EVERY
        catch_up(self._api)

    def _notice_changes(self) -> None:
        before, self._seen = self._seen, {}
        for record in (each for each in self._node.state.records() if each.pod and each.has_claimed):
            facts = record.init, record.checkpoint, record.at_risk, record.released, record.fenced
            self._seen[record.run] = record.job.name, (*facts, bool(record.standstill), not record.operation)
            if before.pop(record.run, None) != self._seen[record.run] and not record.operation:
                news = self.touch(record.job.name, record.storage.store)
                if record.init and not (news.record and news.record.created > record.created):
                    news.pod = news.pod if news.record and news.record.run == record.run else None
                    news.record = record
        for name, _ in before.values():
            self.touch(name)

    def _publish(self, due: dict[str, _News]) -> None:
        """Each object is read before its store, so that no earlier look overwrites a later one."""
        places = {name: place for name in due if (place := objects.place_of(Job(KUBERNETES, name)))}
        before = {name: self._api.get(CHECKPOINTS, *place) for name, place in places.items()}
        views = visit({"look": [(due[name].store, name) for name in places]})
        for name, view in zip(places, views, strict=True):
            if not view:
                continue
            with log.tolerated("cluster.failed", f"the Checkpoint of {name} is out of date"):
                more, is_whole = self._from_this_node(news := due[name], view, before[name])
                if write(self._api, places[name], before[name], view, more) and is_whole:
                    with self._lock:
                        news.found_at, news.due = view["current"], news.due if news.due == 0 else None

    def _from_this_node(self, news: _News, view: Object, before: Object | None) -> tuple[Object, bool]:
        """More fields of the status, and whether those are all that will be known."""
        status, record = (before or {}).get("status", {}), news.record
        more: Object = {"why": why} if (why := _why(list(news.lines), status.get("why") or [])) else {}
        if view["current"] != news.found_at:
            more["findings"] = view["findings"]
        if not (record and record.pod and record.run == view["run"]):
            return more, True
        if not (news.pod and successors.has_image(news.pod, record.pod.container)):
            news.pod = self._api.pod(PodId(record.pod.namespace, record.pod.name, record.pod.uid)) or news.pod
        if self._instance_type is None:
            labels = self._api.change_node({})["metadata"]["labels"]
            self._instance_type = labels.get(objects.INSTANCE_TYPE, "")
        more |= {"workload": record.workload or None, "group": record.group, "atRisk": bool(record.at_risk)}
        more |= {"node": self._api.node} if view["status"]["pod"] else {}
        if news.pod:
            cpu = view["cpu"] and view["cpu"] | {"instanceType": self._instance_type or None}
            more |= {
                "owner": objects.owner_of(news.pod),
                "successor": successors.describe(record, news.pod, cpu),
            }
        lacks_image = news.pod and not successors.has_image(news.pod, record.pod.container)
        return more, not (lacks_image and record.alive())


def catch_up(api: Api) -> None:
    before = {objects.key_of(each): _without_detail(each) for each in api.find(CHECKPOINTS)}
    swept = visit({"sweep": True})
    for view in swept["jobs"]:
        if place := objects.place_of(Job(KUBERNETES, view["name"])):
            write(api, place, before.pop(place, None), view, {})
    for each in before.values():
        if each["status"].get("store") in swept["stores"]:
            _remove(api, each)


def write(api: Api, place: tuple[str, str], before: Object | None, view: Object, more: Object) -> bool:
    """False if the object has changed since it was read as `before`."""
    if view["is_empty"]:
        return not before or _remove(api, before)
    try:
        metadata = {"namespace": place[0], "name": place[1]}
        empty = {"apiVersion": "tardis.internal/v1alpha1", "kind": "Checkpoint", "metadata": metadata}
        if not (before := before or api.create(CHECKPOINTS, empty)):
            return False
    except ApiFailure as error:
        if not is_namespace_gone(error):
            raise
        if view["status"]["standing"] == WorkloadState.SUSPENDED:
            # Nothing else would ever let it expire. Another cluster may be about to resume it.
            visit({"run": [view["status"]["store"], view["name"], "workload", WorkloadState.ACTIVE]})
        return True
    had = before.get("status", {})
    status = view["status"] | ({} if view["status"]["pod"] == had.get("pod") else {"node": None}) | more
    status |= {key: _plain(status[key]) for key in _SHOWN if key in status}
    changed = {key: value for key, value in status.items() if _without_nulls(value) != had.get(key)}
    return not changed or bool(api.patch(CHECKPOINTS.Status, before, {"status": changed}))


def visit(order: Object) -> Any:
    command = [sys.executable, "-P", "-m", "tardis.kubernetes.visit"]
    # A checkpoint has a deadline of its own, and must not be cut off in the middle of its dump.
    timeout = None if "run" in order else _VISIT_TIMEOUT
    done = subprocess.run(command, input=json.dumps(order), capture_output=True, text=True, timeout=timeout)
    if done.returncode:
        raise TardisError(f"the reporter's look at a store failed: {done.stderr[-1000:]}")
    return json.loads(done.stdout)


def _remove(api: Api, checkpoint: Object) -> bool:
    """The patch fails if another node has had news of the job meanwhile."""
    if unchanged := api.patch(CHECKPOINTS.Status, checkpoint, {}):
        api.remove(CHECKPOINTS, checkpoint)
    return bool(unchanged)


def _why(lines: list[Line], before: list[Object]) -> list[Object]:
    """What `tardis why` would say here, after what earlier nodes have said."""
    found = [
        {"time": f"{each.time[:19]}Z", "outcome": each.outcome}
        | (
            {"cause": each.cause, "reason": each.reason, "remedy": each.hint or remedies.remedy(each.reason)}
            if each.reason
            else {}
        )
        for each in story.happenings(lines)
    ]
    earlier = [each for each in before if lines and each["time"] < f"{lines[0]['time'][:19]}Z"]
    return [*earlier, *found][-_HAPPENINGS:]


def _without_detail(checkpoint: Object) -> Object:
    metadata = {key: checkpoint["metadata"][key] for key in ("namespace", "name", "resourceVersion")}
    kept = {
        key: it
        for key, it in checkpoint.get("status", {}).items()
        if key not in ("why", "findings", "successor")
    }
    return {"metadata": metadata, "status": kept}


def _plain(value: Any) -> Any:
    """Users' text is shown on terminals."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_plain(each) for each in value]
    return units.show_text(log.plain(value))[:1000] if isinstance(value, str) else value


def _without_nulls(value: Any) -> Any:
    return (
        {key: _without_nulls(it) for key, it in value.items() if it is not None}
        if isinstance(value, dict)
        else value
    )
