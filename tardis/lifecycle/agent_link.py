"""Talking to the node's agent, and starting one if there is none."""

from __future__ import annotations

import json
import os
import socket
import subprocess
import sys
from pathlib import Path
from typing import Any

from tardis import files, log, process
from tardis.errors import TardisError
from tardis.runc import binary
from tardis.settings import Settings

# The agent's exit code after a bug of its own.
CRASHED = 70
_START_TIMEOUT = 15
# Claims lapse without an agent, so one that crashes or is killed is started again.
_KEEPER = f'while "$@"; code=$?; [ $code -gt 128 ] || [ $code -eq {CRASHED} ]; do sleep 1; done'
_NOT_INHERITED = log.CALL_VARIABLE, "NOTIFY_SOCKET", "LISTEN_FDS", "LISTEN_PID"


def socket_path(settings: Settings) -> Path:
    return settings.state_dir / "agent.sock"


def ask(settings: Settings, request: str, timeout: float = 5, **fields: object) -> dict[str, Any] | None:
    """The agent's answer, or None if there is no agent or it gives none. Timeout 0 only sends."""
    try:
        with files.short_path(socket_path(settings)) as path, socket.socket(socket.AF_UNIX) as agent:
            agent.settimeout(timeout or 0.2)
            agent.connect(str(path))
            agent.sendall(json.dumps({"request": request, **fields}).encode() + b"\n")
            return files.parse_json(agent.makefile("rb").readline()) if timeout else None
    except (OSError, ValueError):
        return None


def ensure(settings: Settings, request: str = "ping") -> None:
    """Have an agent answer `request`. After `watch` it will not miss the exit of any recorded container."""
    if ask(settings, request):
        return
    late = TardisError(
        "the agent does not answer", hint="Run `tardis agent` by hand to see why", reason="agent_unavailable"
    )
    files.make_private_directory(settings.state_dir / "locks")
    with files.locked(settings.state_dir / "locks" / "agent-start", _START_TIMEOUT, late):
        if ask(settings, request, timeout=1):
            return
        environment = {name: value for name, value in os.environ.items() if name not in _NOT_INHERITED}
        agent = [sys.executable, "-P", "-m", "tardis.agent"]
        # The first sh ends at once, so that no runc that we become has a child it does not know.
        subprocess.run(
            ["/bin/sh", "-c", '/bin/sh -c "$0" tardis-agent-keeper "$@" &', _KEEPER, *agent],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd="/",
            env=environment | {"PATH": binary.search_path()},
            start_new_session=True,
            timeout=_START_TIMEOUT,
        )
        if not process.wait_until(lambda: ask(settings, request), _START_TIMEOUT):
            raise late


def watch(settings: Settings) -> None:
    with log.tolerated("agent.unavailable", "the container's exit code may be missed"):
        ensure(settings, "watch")


def count(settings: Settings, operation: str, outcome: str, **fields: object) -> None:
    """Add a checkpoint or restore to the metrics."""
    ask(settings, "count", timeout=0, operation=operation, outcome=outcome, **fields)
