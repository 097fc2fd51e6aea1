"""A container's TARDIS_ variables."""

from __future__ import annotations

import re
import signal
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from tardis import units
from tardis.bundle import cpu
from tardis.errors import near_miss, nearest
from tardis.records import stored
from tardis.settings import Settings, load_last_good

_PREFIX = "TARDIS_"
_ENABLE = "TARDIS_ENABLE"
NO_MOUNTS = "none"
# Their quotes are the shell's.
_COMMANDS = "TARDIS_BEFORE_CHECKPOINT", "TARDIS_AFTER_RESTORE"
_STORES = (
    *("TARDIS_STORE_URL", "TARDIS_ENABLE_MANAGED_EBS"),
    *("TARDIS_NETWORKFS_HOST_PATH", "TARDIS_CHECKPOINT_HOST_PATH"),
)


@stored(
    "enable checkpoint_host_path networkfs_host_path workdir_container_path enable_managed_ebs "
    "managed_ebs_size_gb job checkpoint_on_stop stop_signal checkpoint_interval restore workdir_cleanup "
    "save_mounts block_unsaveable before_checkpoint after_restore hook_timeout store_url "
    "cpu_baseline repeatable_writes ignore_variables save_exec group"
)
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
    # Destinations, and perhaps NO_MOUNTS.
    save_mounts: tuple[str, ...] = ()
    block_unsaveable: bool | None = None
    before_checkpoint: str | None = None
    after_restore: str | None = None
    hook_timeout: float = 10
    store_url: str | None = None
    cpu_baseline: str | None = None
    repeatable_writes: tuple[str, ...] = ()
    # Names, in which `*` stands for any text.
    ignore_variables: tuple[str, ...] = ()
    save_exec: bool | None = None
    group: str | None = None

    @property
    def names_storage(self) -> bool:
        paths = self.checkpoint_host_path, self.networkfs_host_path, self.workdir_container_path
        return self.enable_managed_ebs or any(paths) or bool(self.store_url)


@dataclass(frozen=True)
class Problem:
    variable: str
    message: str
    # Carrying on with the default could put the job's data in the wrong place, or lose its work.
    fatal: bool = False


def _whole_gib(text: str) -> int:
    return -(-units.size(text) // units.GIB)


def _interval(text: str) -> float | None:
    return None if text.lower() in ("0", "off", "no", "false") else units.duration(text)


def _stop_signal(text: str) -> int:
    if (number := units.signal_number(text)) in (signal.SIGKILL, signal.SIGSTOP):
        raise ValueError("expected a signal that a process can catch, such as TERM")
    return number


def _container_path(text: str) -> str:
    path = units.absolute_path(text)
    if path == "/" or ".." in path.split("/"):
        raise ValueError("expected a directory below /, without ..")
    return path


def _words(text: str) -> list[str]:
    return [word for word in map(units.tidy, text.split(",")) if word]


def _mounts(text: str) -> tuple[str, ...]:
    return tuple(NO_MOUNTS if word.lower() == NO_MOUNTS else _container_path(word) for word in _words(text))


def _names(text: str) -> tuple[str, ...]:
    if any("=" in word or len(word.split()) > 1 for word in _words(text)):
        raise ValueError("expected names with commas between, such as RUN_ID,OTEL_*")
    return tuple(_words(text))


def _group(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_.-]{1,100}", text):
        raise ValueError("expected up to 100 letters, digits, dots, dashes and underscores")
    return text


def _cpu_baseline(text: str) -> str | None:
    level = units.choice(text.replace("_", "-"), [*cpu.LEVELS, "off"])
    return None if level == "off" else level


PARSERS: dict[str, Callable[[str], object]] = {
    "TARDIS_ENABLE": units.switch,
    "TARDIS_CHECKPOINT_HOST_PATH": units.absolute_path,
    "TARDIS_NETWORKFS_HOST_PATH": units.absolute_path,
    "TARDIS_WORKDIR_CONTAINER_PATH": _container_path,
    "TARDIS_ENABLE_MANAGED_EBS": units.switch,
    "TARDIS_MANAGED_EBS_SIZE_GB": _whole_gib,
    "TARDIS_JOB": str,
    "TARDIS_CHECKPOINT_ON_STOP": units.switch,
    "TARDIS_STOP_SIGNAL": _stop_signal,
    "TARDIS_CHECKPOINT_INTERVAL": _interval,
    "TARDIS_RESTORE": lambda text: units.choice(text, ["auto", "patient", "required", "never"]),
    "TARDIS_WORKDIR_CLEANUP": lambda text: units.choice(text, ["keep", "delete"]),
    "TARDIS_SAVE_MOUNTS": _mounts,
    "TARDIS_BLOCK_UNSAVEABLE": units.switch,
    **dict.fromkeys(_COMMANDS, str),
    "TARDIS_HOOK_TIMEOUT": units.duration,
    "TARDIS_STORE_URL": units.store_url,
    "TARDIS_CPU_BASELINE": _cpu_baseline,
    "TARDIS_REPEATABLE_WRITES": lambda text: tuple(map(_container_path, _words(text))),
    "TARDIS_IGNORE_VARIABLES": _names,
    "TARDIS_SAVE_EXEC": units.switch,
    "TARDIS_GROUP": _group,
}


def parse(variables: Mapping[str, str]) -> tuple[Options, list[Problem]]:
    """The options in a container's `variables`, and the mistakes. A mistake leaves its option's default."""
    values: dict[str, Any] = {}
    problems = []
    for name, raw in variables.items():
        if not (text := raw.strip() if name in _COMMANDS else units.tidy(raw)):
            continue
        if name in PARSERS:
            try:
                values[name.removeprefix(_PREFIX).lower()] = PARSERS[name](text)
            except ValueError as error:
                message = f"{name}={units.without_secrets(text)!r}: {error}"
                problems.append(Problem(name, message, fatal=name != "TARDIS_ENABLE"))
        elif name.upper().startswith(_PREFIX) or _has_misspelt_prefix(name):
            # Its value stays out of the log: the variable may be the application's own.
            meant = _meant(name)
            closest = meant or nearest(name[:64], list(PARSERS))
            message = f"{name} is not a Tardis variable; did you mean {closest}?"
            problems.append(Problem(name, message, fatal=meant not in (None, "TARDIS_ENABLE")))
    if "store_url" in values and (other := [n for n in _STORES[1:] if values.get(n[len(_PREFIX) :].lower())]):
        problems.append(Problem(_STORES[0], f"{_STORES[0]} and {other[0]} each name a store", fatal=True))
    return Options(**values), problems


def with_defaults(variables: Mapping[str, str], settings: Settings) -> tuple[Options, list[Problem]]:
    """Like `parse`, with the node's [defaults] for what the container leaves out."""
    own = {name: value for name, value in variables.items() if units.tidy(value)}
    # A container that names its store does so in place of any default one.
    dropped: tuple[str, ...] = _STORES if own.keys() & _STORES else ()
    mistakes = mistakes_in_defaults(settings)
    dropped += tuple(each.variable for each in mistakes)
    defaults = {name: value for name, value in settings.defaults if name not in dropped}
    if mistakes and _ENABLE not in defaults:
        # The slip may be in the switch itself. The create then fails, as after any other, and says why.
        defaults |= {name: value for name, value in load_last_good().defaults if name == _ENABLE}
    found, problems = parse(defaults | own)
    if not found.enable and _ENABLE not in own:
        # This container may have been meant to be enabled, so its create reports the slip.
        slips = [each.message for each in mistakes if _ENABLE in each.message]
        problems += [Problem("[defaults]", each) for each in (*slips, *settings.problems_with("defaults"))]
    return found, problems + mistakes * found.enable


def mistakes_in_defaults(settings: Settings) -> list[Problem]:
    problems = parse(dict(settings.defaults))[1]
    return [Problem(each.variable, f"the node's [defaults]: {each.message}", fatal=True) for each in problems]


def _has_misspelt_prefix(name: str) -> bool:
    prefix, _, rest = name.partition("_")
    return _PREFIX + rest in PARSERS and near_miss(prefix, ["TARDIS"], 0.8) is not None


def _meant(name: str) -> str | None:
    """The variable that `name` is a slip for. The prefix is left out, since all names share it."""
    typed, valid = name.upper().partition("_")[2][:64], [each.removeprefix(_PREFIX) for each in PARSERS]
    shortened = [each for each in valid if {*typed.split("_")} <= {*each.split("_")} and len(typed) > 6]
    found = shortened[0] if shortened else near_miss(typed, valid)
    return found and _PREFIX + found
