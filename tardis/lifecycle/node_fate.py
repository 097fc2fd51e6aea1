"""Whether this node is about to go away: taken by its cloud, or shut down."""

from __future__ import annotations

import contextlib
import subprocess
import time
from pathlib import Path

from tardis.errors import TardisError
from tardis.lifecycle import agent_link
from tardis.linux import process
from tardis.node.context import Node
from tardis.node.record import Trigger
from tardis.runc import binary

_PATIENCE = 2.5
_LOGIND = "org.freedesktop.login1", "/org/freedesktop/login1", "org.freedesktop.login1.Manager"


def trigger(node: Node) -> Trigger | None:
    """The trigger to name if a container that is told to stop now will get no other checkpoint."""
    if is_doomed(node) or (node.cloud != "none" and _has_notice_now(node)):
        return Trigger.NOTICE
    with contextlib.suppress(TardisError):
        if is_shutting_down(_PATIENCE):
            return Trigger.SHUTDOWN
    # The kubelet stops its pods while it delays the shutdown, and so while systemd still counts as running.
    with contextlib.suppress(TardisError):
        if (
            _said(_PATIENCE, "busctl", "--auto-start=no", "get-property", *_LOGIND, "PreparingForShutdown")
            == "b true"
        ):
            return Trigger.SHUTDOWN
    return None


def doomed_file(node: Node) -> Path:
    """Holds the boot id, once the cloud has said that it will take this machine."""
    return node.state_dir / "doomed"


def is_doomed(node: Node) -> bool:
    return doomed_file(node).exists() and doomed_file(node).read_bytes() == process.boot_id().encode()


def is_shutting_down(timeout: float) -> bool:
    return _said(timeout, "systemctl", "is-system-running") == "stopping"


def _has_notice_now(node: Node) -> bool:
    """The agent's last look at the metadata service may be a second old, so it is asked to look again."""
    asked_at, deadline = time.monotonic(), process.Deadline(_PATIENCE)
    while deadline.left and (answer := agent_link.ask(node, "notice", deadline.left, since=asked_at)):
        if answer.get("doomed") or answer.get("polled_at", asked_at) >= asked_at:
            return bool(answer.get("doomed"))
        time.sleep(0.01)
    return False


def _said(timeout: float, *command: str) -> str:
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=timeout,
            env={"PATH": binary.search_path()},
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise TardisError(f"systemd did not say whether the system is going down: {error}") from None
    return done.stdout.strip()
