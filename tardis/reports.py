"""Passing a pod's log lines to the node's reporter, if it has one. Only a few kinds wait for it."""

from __future__ import annotations

import contextlib
import json
from pathlib import Path
from typing import Any

from tardis import files

SOCKET = "reporter.sock"
# Besides every warning and error.
EVENTS = frozenset(
    [
        "checkpoint.succeeded",
        "restore.succeeded",
        "job.fresh_start",
        "group.joined",
        "group.waiting",
        "group.resumed",
    ]
)
# The pod has to be marked as disrupted before the kubelet calls it failed. These are seconds.
_WAITS = {"create.refused": 5, "restore.crashed": 2, "group.restarting": 2}


def send(line: dict[str, Any], state_dir: Path) -> None:
    import socket

    with contextlib.ExitStack() as stack, contextlib.suppress(OSError):
        path = stack.enter_context(files.short_path(state_dir / SOCKET))
        link = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        if waits := _WAITS.get(line["event"]):
            link.bind("")
        link.sendto(json.dumps(line).encode(), socket.MSG_DONTWAIT, str(path))
        if waits:
            link.settimeout(waits)
            link.recv(1)
