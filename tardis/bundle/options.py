"""A container's TARDIS_ variables."""

from __future__ import annotations

import signal
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from tardis import units
from tardis.errors import nearest


@dataclass(frozen=True)
class Options:
    """Each field is the variable of the same name, in upper case, after `TARDIS_`."""

    enable: bool = False
    checkpoint_host_path: str | None = None
    networkfs_host_path: str | None = None
    workdir_container_path: str | None = None
    enable_managed_ebs: bool = False
    managed_ebs_size_gb: int | None = None
    job: str | None = None
    checkpoint_on_stop: bool = False
    stop_signal: int = int(signal.SIGTERM)
    checkpoint_interval: float | None = None
    restore: str = "auto"
    workdir_cleanup: str = "keep"


@dataclass(frozen=True)
class Problem:
    variable: str
    message: str
    # Carrying on with the default would put the job's data in the wrong place, or give it up.
    fatal: bool = False


def _whole_gib(text: str) -> int:
    return -(-units.size(text) // units.GIB)


def _interval(text: str) -> float | None:
    return None if text.lower() in ("0", "off", "no", "false") else units.duration(text)


def _container_path(text: str) -> str:
    path = units.absolute_path(text)
    if path == "/" or ".." in path.split("/"):
        raise ValueError("expected a directory below /, without ..")
    return path


PARSERS: dict[str, Callable[[str], object]] = {
    "TARDIS_ENABLE": units.switch,
    "TARDIS_CHECKPOINT_HOST_PATH": units.absolute_path,
    "TARDIS_NETWORKFS_HOST_PATH": units.absolute_path,
    "TARDIS_WORKDIR_CONTAINER_PATH": _container_path,
    "TARDIS_ENABLE_MANAGED_EBS": units.switch,
    "TARDIS_MANAGED_EBS_SIZE_GB": _whole_gib,
    "TARDIS_JOB": str,
    "TARDIS_CHECKPOINT_ON_STOP": units.switch,
    "TARDIS_STOP_SIGNAL": units.signal_number,
    "TARDIS_CHECKPOINT_INTERVAL": _interval,
    "TARDIS_RESTORE": lambda text: units.choice(text, ["auto", "required", "never"]),
    "TARDIS_WORKDIR_CLEANUP": lambda text: units.choice(text, ["keep", "delete"]),
}


def parse(variables: Mapping[str, str]) -> tuple[Options, list[Problem]]:
    """The options in a container's `variables`, and the mistakes. A mistake leaves its option's default."""
    values: dict[str, Any] = {}
    problems = []
    for name, raw in variables.items():
        if not name.upper().startswith("TARDIS_") or not (text := units.tidy(raw)):
            continue
        if name not in PARSERS:
            # Its value stays out of the log: the variable may be the application's own.
            closest = nearest(name[:64], list(PARSERS))
            problems.append(Problem(name, f"{name} is not a Tardis variable; did you mean {closest}?"))
            continue
        try:
            values[name.removeprefix("TARDIS_").lower()] = PARSERS[name](text)
        except ValueError as error:
            fatal = name.endswith(("_PATH", "_EBS", "_SIZE_GB"))
            problems.append(Problem(name, f"{name}={text!r}: {error}", fatal))
    return Options(**values), problems
