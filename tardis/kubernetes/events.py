"""Turning the log lines that are passed to the reporter into Events."""

from __future__ import annotations

import contextlib
import queue
import re
import socket
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from tardis import files, log, reports
from tardis.kubernetes.api import Api, PodId
from tardis.kubernetes.objects import WRONG_NODE
from tardis.log import Line

K = TypeVar("K")
V = TypeVar("V")
# Any other event's reason is its own name, as in CheckpointExecLeft.
_REASONS = {
    "checkpoint.succeeded": "Saved",
    "checkpoint.failed": "NotSaved",
    "restore.succeeded": "Restored",
    "restore.failed": "NotRestored",
    "restore.trying_earlier": "RestoringEarlier",
    "job.fresh_start": "StartedAfresh",
    "job.at_risk": "AtRisk",
    "job.reset": "Reset",
    "claim.frozen": "Frozen",
    "claim.lost": "TakenOver",
    "create.refused": "Refused",
    "results.failed": "ResultsNotStored",
}
# A create that is refused for one of these may succeed later or elsewhere, through no change to the job.
SECOND_TRY = frozenset(
    [
        "agent_unavailable",
        "claim_held",
        "claim_lost",
        "criu_missing",
        "criu_too_old",
        "disk_full",
        "ebs_attachment",
        "ebs_busy",
        "ebs_in_use",
        "ebs_no_device",
        "ebs_pending",
        "ebs_unreachable",
        "gpu_unavailable",
        "held_back",
        "io_error",
        "killed",
        "no_iptables",
        "node_doomed",
        "storage_stalled",
        "storage_unavailable",
        "timeout",
    ]
)
_BACKLOG = 1000
# A warning that comes again, as at each timed checkpoint, is recorded again only after this many seconds.
_SAY_AGAIN = 600


class Events:
    def __init__(self, api: Api, state_dir: Path, hear: Callable[[Line], None] = lambda _: None) -> None:
        self._api, self._hear = api, hear
        self._lines = queue.Queue[dict[str, Any]](_BACKLOG)
        # For each call, the line that says why its restore failed. A fresh start may follow in that call.
        self._causes: dict[str, dict[str, Any]] = {}
        self._said: dict[tuple[PodId, str, str], float] = {}
        # Pods that were refused because the node is going away.
        self.turned_away = queue.SimpleQueue[PodId]()
        self._socket = listen(state_dir / reports.SOCKET)

    def receive(self) -> None:
        raw, sender = self._socket.recvfrom(1 << 18)
        with contextlib.suppress(ValueError, queue.Full):
            line = files.parse_json(raw)
            self._hear(line)
            if line["event"] == "restore.failed":
                _remember(self._causes, line.get("call_id", ""), line)
            if sender:
                threading.Thread(target=self._excuse, args=(line, sender), daemon=True).start()
            self._lines.put_nowait(line)

    def record(self) -> None:
        line = self._lines.get()
        event, message, call = line["event"], line["message"], line.get("call_id", "")
        is_warning, hint = line["level"] != "INFO", line.get("hint")
        if event == "job.fresh_start" and (cause := self._causes.pop(call, None)):
            is_warning, message, hint = True, cause["message"], cause.get("hint")
        elif event == "job.fresh_start" and not is_warning:
            message += f", since {line.get('path')} has no checkpoint of {line.get('job')}"
        elif event == "checkpoint.succeeded":
            message += f" ({line.get('trigger')})"
        reason = _REASONS.get(event) or re.sub("[._]", "", event.title())
        text = ". ".join(filter(None, [message[:1].upper() + message[1:], hint]))
        said, now = (_pod(line), reason, text), time.monotonic()
        if event in _REASONS or now - self._said.get(said, -_SAY_AGAIN) >= _SAY_AGAIN:
            self._api.event(*said, is_warning=is_warning)
            _remember(self._said, said, now)

    def _excuse(self, line: dict[str, Any], sender: bytes) -> None:
        """The wrapper waits for this, and only then lets the container fail."""
        with log.tolerated("cluster.failed", "a refused pod may count as a failure"):
            if line.get("reason") in SECOND_TRY or line["event"] in ("restore.crashed", "group.restarting"):
                cause = self._causes.get(line.get("call_id", ""), line).get("reason")
                reason = WRONG_NODE if cause in ("mismatch", "illegal_instruction") else "TardisSecondTry"
                self._api.mark_disrupted(_pod(line), reason, line["message"])
        if line.get("reason") == "node_doomed":
            self.turned_away.put(_pod(line))
        with contextlib.suppress(OSError):
            self._socket.sendto(b".", socket.MSG_DONTWAIT, sender)


def listen(path: Path) -> socket.socket:
    """A datagram socket at `path` that only root can reach."""
    files.make_private_directory(path.parent)
    path.unlink(missing_ok=True)
    listener = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    with files.short_path(path) as short:
        listener.bind(str(short))
    path.chmod(0o600)
    return listener


def _remember(latest: dict[K, V], key: K, value: V) -> None:
    latest[key] = value
    if len(latest) > _BACKLOG:
        del latest[next(iter(latest))]


def _pod(line: dict[str, Any]) -> PodId:
    return PodId(line["pod_namespace"], line["pod_name"], line["pod_uid"])
