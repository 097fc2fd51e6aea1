"""Why the kubelet has stopped a container, where only the API server can tell."""

from __future__ import annotations

import contextlib
import json
import socket
from dataclasses import replace
from pathlib import Path
from typing import Any

from tardis import files, records, store
from tardis.bundle.job import Pod
from tardis.checkpoint import manifest
from tardis.kubernetes import events, objects, owners
from tardis.kubernetes.api import Api, PodId
from tardis.lifecycle import questions, restarts
from tardis.lifecycle.restarts import Stop


class Questions:
    """Answers what `lifecycle/questions.py` asks. An answer that fails is not sent."""

    def __init__(self, api: Api, state_dir: Path) -> None:
        self._api, self._socket = api, events.listen(state_dir / questions.SOCKET)

    def answer(self) -> None:
        raw, sender = self._socket.recvfrom(1 << 16)
        pod = records.load(Pod, question := files.parse_json(raw))
        if question.get(questions.COMMANDS):
            answer = json.dumps(commands_of(self._api.pod(_id(pod)) or {}, pod.container)).encode()
        elif question.get(questions.FAILING):
            answer = questions.YES if is_failing(self._api.pod(_id(pod)) or {}) else questions.NO
        elif question.get(questions.UNWANTED):
            answer = questions.YES if owners.is_unwanted(self._api, _id(pod)) else questions.NO
        elif question.get(questions.EXCUSE):
            owners.excuse(self._api, _id(pod), pod.container, is_reset=bool(question.get(questions.RESET)))
            answer = questions.YES
        else:
            answer = questions.YES if self._api.is_being_deleted(_id(pod)) else questions.NO
        with contextlib.suppress(OSError):
            self._socket.sendto(answer, socket.MSG_DONTWAIT, sender)


def is_failing(pod: dict[str, Any]) -> bool:
    ends = (
        each["state"].get("terminated", {}) for each in pod.get("status", {}).get("containerStatuses", ())
    )
    return pod.get("spec", {}).get("restartPolicy") == "Never" and any(each.get("exitCode") for each in ends)


def commands_of(pod: dict[str, Any], container: str) -> list[list[str]]:
    """Those of the container's probes and hooks."""
    specs = objects.containers_of(pod) if pod else []
    spec: dict[str, Any] = next((each for each in specs if each["name"] == container), {})
    probes = (spec.get(f"{kind}Probe", {}) for kind in ("startup", "liveness", "readiness"))
    hooks = (spec.get("lifecycle", {}).get(kind, {}) for kind in ("postStart", "preStop"))
    return [each["exec"]["command"] for each in (*probes, *hooks) if each.get("exec", {}).get("command")]


class FailedProbes:
    """Under `restartPolicy: Never` a failed probe ends the pod, and the job's next pod may be on any node."""

    def __init__(self, api: Api, state_dir: Path) -> None:
        self._api, self._state_dir = api, state_dir
        # Stops in pods that restart their containers, which the next create sees for itself.
        self._left: set[Stop] = set()

    def tick(self) -> None:
        stops = set(restarts.stops(self._state_dir))
        self._left &= stops
        for stop in stops - self._left:
            pod = self._api.pod(_id(stop.pod))
            if pod and not pod["metadata"].get("deletionTimestamp"):
                if pod["spec"].get("restartPolicy") != "Never":
                    self._left.add(stop)
                # The kubelet says that it has evicted a pod only once all its containers have ended.
                if stop in self._left or pod["status"].get("phase") != "Failed":
                    continue
                if failed_a_probe(pod, stop.pod.container) and not stop.follows_freeze:
                    _mark_unhealthy(stop)
            restarts.drop(stop.pod, self._state_dir)


def failed_a_probe(pod: dict[str, Any], container: str) -> bool:
    """For a failed pod in which the kubelet stopped that container. Any other cause leaves a trace."""
    if pod["status"].get("reason") or owners.is_disrupted(pod):
        return False
    specs = (each for each in pod["spec"]["containers"] if each["name"] == container)
    return any(each.get("livenessProbe") or each.get("startupProbe") for each in specs)


def _mark_unhealthy(stop: Stop) -> None:
    lease = store.resume(stop.lease, timeout=None)
    if lease.is_held() and (current := (head := lease.store.head()).current):
        found = lease.store.read(current, manifest.load_if_usable)
        if found and stop.led_to(found):
            lease.write_history(replace(head.history, unhealthy=found.id))


def _id(pod: Pod) -> PodId:
    return PodId(pod.namespace, pod.name, pod.uid)
