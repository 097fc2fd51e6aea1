"""Restarting the agent once Tardis's files are replaced: it must not start its tasks from another release."""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import tardis

_RETRY = 5
_TRIAL = [sys.executable, "-P", "-c", "import tardis.agent.main, tardis.cli.agent, tardis.cli.main"]


def stamp(path: Path) -> tuple[int, int, int] | None:
    """Changes when the file is written or replaced."""
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_ino, found.st_mtime_ns, found.st_size


class Upgrade:
    """An installer is slow and may fail, so the agent stays until another process can load the new code."""

    def __init__(self) -> None:
        self._running = self._tried = stamp(Path(tardis.__file__))
        self._trial: subprocess.Popen[bytes] | None = None
        self._retry_at = 0.0
        _reap_inherited_children()

    def is_ready(self) -> bool:
        installed = stamp(Path(tardis.__file__))
        if installed in (None, self._running) or (self._trial and self._trial.poll() is None):
            return False
        if self._trial and self._trial.returncode == 0 and self._tried == installed:
            return True
        if time.monotonic() >= self._retry_at:
            self._trial, self._tried, self._retry_at = None, installed, time.monotonic() + _RETRY
            with contextlib.suppress(OSError):
                self._trial = subprocess.Popen(_TRIAL, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        return False


def _reap_inherited_children() -> None:
    """Tasks that were under way at a restart run on, as children that no Popen knows of."""
    with contextlib.suppress(OSError):
        for pid in Path(f"/proc/self/task/{os.getpid()}/children").read_text().split():
            threading.Thread(target=os.waitpid, args=(int(pid), 0), daemon=True).start()
