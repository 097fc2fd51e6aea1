"""`ctr events`: how containerd tells of exit codes."""

from __future__ import annotations

import contextlib
import json
import os
import re
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from tardis.node.context import Node
from tardis.runc import binary

_LINE = re.compile(r"\S+ \S+ \S+ \S+ (\S+) /tasks/exit (\{.*\})\s*")
_MAX_LINE = 1 << 20
# ctr prints nothing when it has subscribed. It does that straight after it connects.
_SETTLE, _GIVE_UP = 0.15, 3


@dataclass(frozen=True)
class Exit:
    namespace: str
    container: str
    pid: int
    code: int


def parse(line: str) -> Exit | None:
    """The exit of a container's init. Other topics, and exec'd processes, give None."""
    if not (match := _LINE.fullmatch(line)):
        return None
    for payload in match[2], match[2].replace('\\"', '"'):
        with contextlib.suppress(ValueError, KeyError, TypeError, RecursionError):
            event = json.loads(payload)
            if event.get("id", event["container_id"]) != event["container_id"]:
                return None
            pid, code = int(event["pid"]), int(event.get("exit_status", 0))
            return Exit(match[1], str(event["container_id"]), pid, code)
    return None


def program(node: Node) -> str | None:
    found = node.ctr or binary.which("ctr")
    return str(found) if found else None


class Stream:
    """The events of one containerd, in all its namespaces."""

    def __init__(self, ctr: str, address: str) -> None:
        # setpriv has ctr die with an agent that is killed. Without it, ctr ends at its next event.
        setpriv = binary.which("setpriv")
        prefix = [str(setpriv), "--pdeathsig", "KILL"] if setpriv else []
        command = [*prefix, ctr, "--address", address, "events"]
        self._child = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, bufsize=0
        )
        self._pending = b""
        self._ready_at, self._connected = time.monotonic() + _GIVE_UP, False

    def fileno(self) -> int:
        assert self._child.stdout
        return self._child.stdout.fileno()

    def ready(self) -> bool:
        if not self._connected and time.monotonic() < self._ready_at:
            with contextlib.suppress(OSError):
                links = Path(f"/proc/{self._child.pid}/fd").iterdir()
                if any(os.readlink(link).startswith("socket:") for link in links):
                    self._ready_at, self._connected = time.monotonic() + _SETTLE, True
        return time.monotonic() >= self._ready_at

    def read(self) -> list[Exit] | None:
        """None once ctr has ended, as it does when containerd stops."""
        if not (chunk := os.read(self.fileno(), 1 << 16)):
            return None
        *lines, rest = (self._pending + chunk).split(b"\n")
        self._pending = rest[:_MAX_LINE]
        return [found for line in lines if (found := parse(line.decode(errors="replace")))]

    def close(self) -> None:
        self._child.kill()
        self._child.communicate()
