"""Turning the log lines that are passed to the reporter into Events."""

from __future__ import annotations

import contextlib
import queue
import socket
import threading
from pathlib import Path
from typing import Any

from tardis import files, log, reports
from tardis.cluster.api import Api, PodId

_REASONS = {
    "checkpoint.succeeded": "Saved",
    "checkpoint.failed": "NotSaved",
    "restore.succeeded": "Restored",
    "restore.trying_earlier": "RestoringEarlier",
    "job.fresh_start": "StartedAfresh",
    "job.at_risk": "AtRisk",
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
        "io_error",
        "killed",
        "node_doomed",
        "storage_stalled",
        "storage_unavailable",
        "timeout",
    ]
)
_BACKLOG = 1000


class Events:
    def __init__(self, api: Api, state_dir: Path) -> None:
        self._api = api
        self._lines = queue.Queue[dict[str, Any]](_BACKLOG)
        # The calls whose fresh start has been reported with its cause.
        self._explained: set[str] = set()
        # Pods that were refused because the node is going away.
        self.turned_away = queue.SimpleQueue[PodId]()
        files.make_private_directory(state_dir)
        (path := state_dir / reports.SOCKET).unlink(missing_ok=True)
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        with files.short_path(path) as short:
            self._socket.bind(str(short))
        path.chmod(0o600)

    def receive(self) -> None:
        raw, sender = self._socket.recvfrom(1 << 18)
        with contextlib.suppress(ValueError, queue.Full):
            line = files.parse_json(raw)
            if sender:
                threading.Thread(target=self._excuse, args=(line, sender), daemon=True).start()
            self._lines.put_nowait(line)

    def record(self) -> None:
        line = self._lines.get()
        event, message, call = line["event"], line["message"], line.get("call_id", "")
        if event == "restore.failed":
            if "afresh" not in message:
                return None
            event = "job.fresh_start"
            self._explained.add(call)
        elif event == "job.fresh_start":
            if call in self._explained:
                return self._explained.remove(call)
            message += f", since {line.get('path')} has no checkpoint of {line.get('job')}"
        elif event == "checkpoint.succeeded":
            message += f" ({line.get('trigger')})"
        if reason := _REASONS.get(event):
            text = ". ".join(filter(None, [message[:1].upper() + message[1:], line.get("hint")]))
            self._api.event(_pod(line), reason, text, is_warning=line["level"] != "INFO")

    def _excuse(self, line: dict[str, Any], sender: bytes) -> None:
        """The wrapper waits for this, and only then lets the container fail."""
        with log.tolerated("cluster.failed", "a refused pod may count as a failure"):
            if line.get("reason") in SECOND_TRY:
                self._api.mark_disrupted(_pod(line), "TardisSecondTry", line["message"])
        if line.get("reason") == "node_doomed":
            self.turned_away.put(_pod(line))
        with contextlib.suppress(OSError):
            self._socket.sendto(b".", socket.MSG_DONTWAIT, sender)


def _pod(line: dict[str, Any]) -> PodId:
    return PodId(line["pod_namespace"], line["pod_name"], line["pod_uid"])
