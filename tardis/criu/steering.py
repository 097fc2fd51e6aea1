"""Steering the CRIU that runc starts: its options, and a gate at which it waits for us."""

from __future__ import annotations

import contextlib
import os
import re
import select
import subprocess
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from tardis import files, log
from tardis.linux import process
from tardis.linux.process import Process

DEFAULT_CONFIG = "/etc/criu/runc.conf"
# On every dump and restore. The cgroups are the engine's to make, and their names change with the id.
COMMON = ("manage-cgroups=ignore",)
# The options that change neither where nor how the images and the log are written, nor the job's fate.
# A list of what to leave out would not do: CRIU takes any abbreviation.
_HARMLESS = (
    "action-script allow-uprobes cgroup-dump-controller cgroup-props cgroup-props-file cgroup-root "
    "cgroup-yard cpu-cap deprecated empty-ns enable-external-masters enable-external-sharing enable-fs "
    "evasive-devices ext-mount-map external file-validation force-irmap ghost-fiemap irmap-scan-path libdir "
    "lsm-mount-context lsm-profile mntns-compat-mode network-lock no-ghost-fiemap shell-job "
    "skip-file-rwx-check skip-mnt timeout unprivileged veth-pair weak-sysctls"
)
_SET_BY_TARDIS = (
    "ext-unix-sk file-locks ghost-limit link-remap manage-cgroups skip-in-flight tcp-close tcp-established"
)
# CRIU also reads /etc/criu/default.conf, and cannot be kept from it.
_DEFAULTS_UNDONE = "no-auto-dedup no-log-pid no-page-server no-stream no-tcp-close no-track-mem"
_ACTION_SCRIPT = Path(__file__).with_name("action.sh")


def quote(value: object) -> str:
    return '"' + str(value).replace('"', '\\"') + '"'


def external_mount(key: str, value: object) -> str | None:
    """A line that maps a mount point to a name for a dump, or that name to a source for a restore.

    It overrides what runc says of the same key. None if CRIU's configuration cannot spell it.
    """
    text = f"mnt[{key}]:{value}"
    return None if re.search(r'["\\\n]', text) or "]:" in key else f"external {quote(text)}"


def configure(path: Path, inherited: str, options: Iterable[str] = ()) -> None:
    """Write a container's CRIU configuration: the file that it replaces, and `options`.

    With options, it is for a dump or restore of Tardis's, and gets only the harmless lines of that file.
    """
    lines: list[str] = []
    with contextlib.suppress(OSError), files.open_regular(Path(inherited), follow=True) as file:
        lines = os.fsdecode(file.read(1 << 20)).split("\n")
    if ours := list(options):
        names = {line: re.split(r"[\s=]", line.strip())[0] for line in lines if line.strip()[:1] not in "#"}
        if ignored := sorted({*names.values()} - {*_HARMLESS.split(), *_SET_BY_TARDIS.split()}):
            message = f"Tardis's checkpoints and restores do without {', '.join(ignored[:20])} of {inherited}"
            log.warning("criu.options_ignored", message, path=inherited)
        theirs = [line for line in lines if names.get(line) in _HARMLESS.split()]
        # CRIU runs the last action script first. The user's must be done when the gate is reached.
        lines = sorted([*theirs, *_DEFAULTS_UNDONE.split(), *ours], key=lambda line: line != Gate.option)
    files.write_atomic(path, os.fsencode("".join(f"{line}\n" for line in lines)), durable=False)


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
