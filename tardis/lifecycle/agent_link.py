"""Talking to the node's agent, and starting one if there is none."""

from __future__ import annotations

import contextlib
import fcntl
import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tardis import files, log
from tardis.errors import TardisError
from tardis.linux import process
from tardis.node.context import Node
from tardis.runc import binary

# The agent's exit code after a bug of its own.
CRASHED = 70
_MAX_STARTS = 3
# Claims lapse without an agent, so one that crashes or is killed is started again.
_KEEPER = f'while "$@"; code=$?; [ $code -gt 128 ] || [ $code -eq {CRASHED} ]; do sleep 1; done'
_NOT_INHERITED = log.CALL_VARIABLE, "NOTIFY_SOCKET", "LISTEN_FDS", "LISTEN_PID"


def socket_path(node: Node) -> Path:
    return node.state_dir / "agent.sock"


@contextlib.contextmanager
def _connected(node: Node, timeout: float) -> Iterator[socket.socket]:
    with files.short_path(socket_path(node)) as path, socket.socket(socket.AF_UNIX) as agent:
        agent.settimeout(timeout)
        agent.connect(str(path))
        yield agent


def ask(node: Node, request: str, timeout: float = 5, **fields: object) -> dict[str, Any] | None:
    """The agent's answer, or None if there is no agent or it gives none. Timeout 0 only sends."""
    try:
        with _connected(node, timeout or 0.2) as agent:
            agent.sendall(json.dumps({"request": request, **fields}).encode() + b"\n")
            return files.parse_json(agent.makefile("rb").readline()) if timeout else None
    except (OSError, ValueError):
        return None


def ensure(node: Node, request: str = "ping", patience: float = 15) -> None:
    """Have an agent answer `request`. After `watch` it will not miss the exit of any recorded container.

    An agent that is starting, or is busy, gets `patience` seconds. One that cannot start is not waited for.
    """
    deadline, starts = process.Deadline(patience), 0
    while not ask(node, request):
        starts += not _is_listening(node) and _start_keeper(node)
        if starts > _MAX_STARTS or not deadline.left:
            hint = "Run `tardis agent` by hand to see why"
            raise TardisError("the agent does not answer", hint=hint, reason="agent_unavailable")
        time.sleep(min(0.02 + deadline.elapsed / 20, 0.5))


def _is_listening(node: Node) -> bool:
    with contextlib.suppress(OSError), _connected(node, 1):
        return True
    return False


def _start_keeper(node: Node) -> bool:
    """False if there is one already: a keeper and its agent inherit the lock that is taken here."""
    files.make_private_directory(node.state_dir / "locks")
    with (node.state_dir / "locks" / "agent-keeper").open("ab") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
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
            pass_fds=[lock.fileno()],
        )
    return True


def watch(node: Node) -> None:
    with log.tolerated("agent.unavailable", "the container's exit code may be missed"):
        ensure(node, "watch")


def count(node: Node, operation: str, outcome: str, **fields: object) -> None:
    """Add a checkpoint or restore to the metrics."""
    ask(node, "count", timeout=0, operation=operation, outcome=outcome, **fields)
