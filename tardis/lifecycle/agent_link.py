"""Talking to the node's agent, and starting one if there is none of this version."""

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

import tardis
from tardis import files, log
from tardis.errors import TardisError
from tardis.linux import process
from tardis.node.context import Node
from tardis.node.record import Record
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


def other_version(node: Node) -> str | None:
    """The version of the node's agent, if one answers and is not of this version."""
    version = (ask(node, "ping") or {}).get("version")
    return None if version == tardis.__version__ else version


def ensure(node: Node, patience: float = 15) -> None:
    """Have an agent of this version answer. It takes over from one of another version.

    An agent that is starting, or is busy, gets `patience` seconds. One that cannot start is not waited for.
    """
    _wait_for_answer(node, "ping", patience, version=tardis.__version__)


def _wait_for_answer(node: Node, request: str, patience: float, version: str | None = None) -> None:
    deadline, starts = process.Deadline(patience), 0
    while not (answer := ask(node, request)) or version not in (None, answer.get("version")):
        starts += bool(answer or not _is_listening(node)) and _start_keeper(node)
        if starts > _MAX_STARTS or not deadline.left:
            hint = "Run `tardis agent` by hand to see why"
            cause = f"is still of version {answer.get('version')}" if answer else "does not answer"
            raise TardisError(f"the agent {cause}", hint=hint, reason="agent_unavailable")
        time.sleep(min(0.02 + deadline.elapsed / 20, 0.5))


def _is_listening(node: Node) -> bool:
    with contextlib.suppress(OSError), _connected(node, 1):
        return True
    return False


def _start_keeper(node: Node) -> bool:
    """False if there is one already: a keeper and its agent inherit the lock that is taken here."""
    files.make_private_directory(node.state_dir / "locks")
    # Another version's keeper ends only once this one's agent has taken over.
    with (node.state_dir / "locks" / f"agent-keeper-{tardis.__version__}").open("ab") as lock:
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
    """After this, an agent will not miss the exit of any recorded container."""
    with log.tolerated("agent.unavailable", "the container's exit code may be missed"):
        _wait_for_answer(node, "watch", 15)


def count(node: Node, operation: str, outcome: str, **fields: object) -> None:
    """Add a checkpoint or restore to the metrics."""
    ask(node, "count", timeout=0, operation=operation, outcome=outcome, **fields)


def tally(node: Node, record: Record, *, is_shared: bool = False, **seconds: float) -> None:
    """Add to what Tardis has been worth to a pod's workload. The keywords are the fields of `worth.Worth`."""
    if record.pod:
        store = record.storage.store if is_shared or record.shared else ""
        whose = record.pod.namespace, record.workload or f"Pod/{record.pod.name}"
        ask(node, "tally", timeout=0, store=store, whose=whose, seconds=seconds)
