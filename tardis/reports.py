"""Passing a pod's log lines to the node's reporter, if it has one. Only a refused create waits for it."""

from __future__ import annotations

import contextlib
import json
from pathlib import Path
from typing import Any

from tardis import files

SOCKET = "reporter.sock"
EVENTS = frozenset(
    [
        "checkpoint.succeeded",
        "checkpoint.failed",
        "restore.succeeded",
        "restore.failed",
        "restore.trying_earlier",
        "job.fresh_start",
        "job.at_risk",
        "create.refused",
        "claim.frozen",
        "claim.lost",
        "results.failed",
    ]
)
# The pod has to be marked as disrupted before the kubelet calls it failed.
_REFUSAL_WAIT = 5


def send(line: dict[str, Any], state_dir: Path) -> None:
    import socket

    with contextlib.ExitStack() as stack, contextlib.suppress(OSError):
        path = stack.enter_context(files.short_path(state_dir / SOCKET))
        link = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        if waits := line["event"] == "create.refused":
            link.bind("")
        link.sendto(json.dumps(line).encode(), socket.MSG_DONTWAIT, str(path))
        if waits:
            link.settimeout(_REFUSAL_WAIT)
            link.recv(1)
