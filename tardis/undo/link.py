"""Starting a volume's watcher, and talking to it."""

from __future__ import annotations

import contextlib
import json
import select
import socket
import subprocess
import sys
from pathlib import Path
from typing import Any

from tardis import files, log, records
from tardis.linux import process
from tardis.linux.process import Process
from tardis.undo.volumes import Watched


def socket_path(volume: Watched, state_dir: Path) -> Path:
    return state_dir / "watchers" / f"{volume.key}.sock"


def ask(
    volume: Watched, state_dir: Path, timeout: float, request: str, **fields: object
) -> dict[str, Any] | None:
    """None if there is no watcher. Raises TimeoutError if it takes too long."""
    with contextlib.suppress(ConnectionError, FileNotFoundError, ValueError), contextlib.ExitStack() as stack:
        watcher = stack.enter_context(socket.socket(socket.AF_UNIX))
        watcher.settimeout(max(timeout, 0.01))
        watcher.connect(str(stack.enter_context(files.short_path(socket_path(volume, state_dir)))))
        watcher.sendall(json.dumps({"request": request, **fields}).encode() + b"\n")
        return files.parse_json(watcher.makefile("rb").readline())
    return None


def has_ended(volume: Watched, state_dir: Path, patience: float) -> bool:
    """Wait until no watcher, nor the process that guards one, is left."""

    def is_gone() -> bool:
        try:
            with (
                files.short_path(socket_path(volume, state_dir)) as path,
                socket.socket(socket.AF_UNIX) as probe,
            ):
                probe.setblocking(False)
                probe.connect(str(path))
        except (ConnectionRefusedError, FileNotFoundError):
            return True
        except BlockingIOError:
            pass
        return False

    return process.wait_until(is_gone, patience)


class Launch:
    """A watcher that is loading. It ends unless it is told what to watch."""

    def __init__(self) -> None:
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", "tardis.undo"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd="/",
            env=log.child_environment(),
            start_new_session=True,
        )

    def watch(
        self,
        volume: Watched,
        init: Process,
        checkpoint: str | None,
        patience: float,
        *,
        has_lapsed: bool = False,
    ) -> str:
        """What is in the way, or nothing. `checkpoint` is the one that the job was restored from.

        `has_lapsed` says that the job has run unwatched since a checkpoint.
        """
        assert self._child.stdin and self._child.stdout
        order = {"volume": records.dump(volume), "init": records.dump(init)}
        order |= {"checkpoint": checkpoint, "has_lapsed": has_lapsed}
        with contextlib.closing(self), contextlib.suppress(BrokenPipeError, ValueError):
            with self._child.stdin as stdin:
                stdin.write(json.dumps(order).encode())
            if not select.select([self._child.stdout], [], [], patience)[0]:
                return "it does not answer"
            return str(json.loads(self._child.stdout.readline()))
        return "its watcher did not start"

    def close(self) -> None:
        for pipe in self._child.stdin, self._child.stdout:
            with contextlib.suppress(OSError):
                assert pipe
                pipe.close()
        # It forks at once, so that a runc that we become has no child that it does not know.
        self._child.wait()
