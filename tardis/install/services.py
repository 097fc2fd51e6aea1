"""Telling systemd about a change. An engine is restarted only when the user asks."""

from __future__ import annotations

import shutil
import subprocess
from collections.abc import Iterable

from tardis.install import host, plan, templates
from tardis.install.host import InstallError

# Names the engines that run with an older configuration than their file's. A reboot clears both.
STALE = "run/tardis-install"
# Containers run on through both of these. A restart of dockerd would stop them.
REFRESH = {
    "containerd": ["try-restart", "containerd.service"],
    "docker": ["try-reload-or-restart", "docker.service"],
}
_BY_HAND = {"containerd": "restart containerd", "docker": "send SIGHUP to dockerd"}
TIMEOUT = 180


def systemd_runs() -> bool:
    if not shutil.which("systemctl"):
        return False
    return _run("is-system-running").stdout.strip() not in ("", "offline", "unknown")


def reload_units() -> None:
    if systemd_runs():
        _systemctl("daemon-reload")


def has_agent_unit() -> bool:
    """A masked unit is a link, and stays as the operator wants it."""
    return isinstance(host.read(host.ROOT / plan.UNITS / templates.UNIT), str) and systemd_runs()


def agent(verb: str) -> None:
    _systemctl(verb, templates.UNIT)


def mark_stale(engines: Iterable[str]) -> None:
    for engine in REFRESH.keys() & engines:
        (host.ROOT / STALE).mkdir(parents=True, exist_ok=True)
        (host.ROOT / STALE / engine).touch()


def stale() -> list[str]:
    return [engine for engine in REFRESH if (host.ROOT / STALE / engine).exists()]


def refresh(engine: str) -> None:
    _systemctl(*REFRESH[engine])
    (host.ROOT / STALE / engine).unlink()


def how_to_refresh(engine: str) -> str:
    return f"systemctl {' '.join(REFRESH[engine])}" if systemd_runs() else _BY_HAND[engine]


def _systemctl(*arguments: str) -> None:
    if (result := _run(*arguments)).returncode:
        said = " ".join(result.stderr.split()).rstrip(".")
        hint = "Put that right, then run this again"
        raise InstallError(f"`systemctl {' '.join(arguments)}` failed: {said}", hint=hint)


def _run(*arguments: str) -> subprocess.CompletedProcess[str]:
    command = ["systemctl", *arguments]
    try:
        return host.run(command, TIMEOUT)
    except subprocess.TimeoutExpired:
        raise InstallError(f"`{' '.join(command)}` did not finish in {TIMEOUT} s") from None
