"""Steering the CRIU that runc starts: its options, and a gate at which it waits for us."""

from __future__ import annotations

import contextlib
import os
import select
import subprocess
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from tardis import files, process
from tardis.process import Process

# The annotation that names a container's CRIU configuration. runc reads it once, at create.
ANNOTATION = "org.criu.config"
DEFAULT_CONFIG = "/etc/criu/runc.conf"
# On every dump and restore. The cgroups are the engine's to make, and their names change with the id.
COMMON = ("manage-cgroups=ignore",)
_ACTION_SCRIPT = Path(__file__).with_name("action.sh")


def quote(value: object) -> str:
    return '"' + str(value).replace('"', '\\"') + '"'


def configure(path: Path, inherited: str, options: Iterable[str] = ()) -> None:
    """Write a container's CRIU configuration: the file that it replaces, then `options`."""
    theirs = b""
    with contextlib.suppress(OSError), files.open_regular(Path(inherited), follow=True) as file:
        theirs = file.read(1 << 20)
    files.write_atomic(
        path, theirs + os.fsencode("\n" + "".join(f"{each}\n" for each in options)), durable=False
    )


class Gate:
    """Holds CRIU at some steps of a dump or a restore. Unless it is opened, that dump or restore fails."""

    option = f"action-script {quote(_ACTION_SCRIPT)}"

    def __init__(self, prefix: Path, *actions: str) -> None:
        self.variables = {"TARDIS_GATE": str(prefix), "TARDIS_GATE_ACTIONS": " ".join(actions)}
        self._paths = [prefix.with_suffix(".ask"), prefix.with_suffix(".answer")]
        for path in self._paths:
            os.mkfifo(path, 0o600)
        self._fds = [os.open(path, os.O_RDWR) for path in self._paths]

    def wait(self, runc: subprocess.Popen[bytes], timeout: float) -> int | None:
        """The container's pid once CRIU is at the gate. None if runc ended first, or after `timeout`."""
        deadline = time.monotonic() + timeout
        while not select.select([self._fds[0]], [], [], min(timeout, 0.02) if timeout > 0 else 0)[0]:
            if runc.poll() is not None or time.monotonic() >= deadline:
                return None
        return int(os.read(self._fds[0], 64))

    def open(self) -> None:
        os.write(self._fds[1], b"go\n")

    def close(self) -> None:
        while self._fds:
            os.close(self._fds.pop())
            self._paths.pop().unlink(missing_ok=True)


def end_leftovers(directory: Path, patience: float) -> None:
    """End the runc, CRIU and hooks of a caller that had a gate in `directory`, and has died."""
    wanted = os.fsencode(f"\0TARDIS_GATE={directory}/")

    def leftovers() -> Iterator[Process]:
        for pid in process.all_pids():
            with contextlib.suppress(OSError):
                if wanted in b"\0" + Path(f"/proc/{pid}/environ").read_bytes():
                    yield Process.of(pid)

    if not process.wait_until(lambda: not any(leftovers()), patience):
        for each in leftovers():
            each.kill()
        process.wait_until(lambda: not any(leftovers()), 2)


@contextlib.contextmanager
def gate(directory: Path, *actions: str) -> Iterator[Gate]:
    # A name of its own, so that the CRIU of a call that was killed cannot answer to this one.
    with contextlib.closing(Gate(directory / f"gate-{os.urandom(4).hex()}", *actions)) as made:
        yield made
