"""Node settings: /etc/tardis/config.toml, or the file that TARDIS_CONFIG names."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from tardis import last_good, units
from tardis.errors import SettingsError, near_miss, nearest

DEFAULT_FILE = "/etc/tardis/config.toml"
# With the default in place of one of these, a job's data could go elsewhere, or a refused request through.
GUARDS = (
    *("allowed_host_paths", "checkpoint_dir", "work_dir", "state_dir"),
    *("managed_ebs", "ebs_cluster", "ebs_max_size", "ec2_url"),
    *("encryption_key_file", "store_url", "allowed_store_urls", "store_env_file"),
    *("defaults", "kubernetes_jobs"),
)


class Mistake(NamedTuple):
    """Something that is wrong in the file."""

    message: str
    # The keys that it may have cost their values.
    keys: tuple[str, ...]
    # Those keys have their last good values, and not their defaults.
    is_covered: bool = False


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Durations are seconds and sizes are bytes."""

    runc: Path | None = None
    criu: Path | None = None
    ctr: Path | None = None
    oci_schema: Path | None = None

    checkpoint_dir: Path = Path("/var/lib/tardis/checkpoint")
    work_dir: Path = Path("/var/lib/tardis/work")
    state_dir: Path = Path("/var/lib/tardis/state")
    allowed_host_paths: tuple[Path, ...] | None = None
    store_url: str | None = None
    allowed_store_urls: tuple[str, ...] = ()
    store_env_file: Path | None = None

    encryption_key_file: Path | None = None
    allow_unencrypted: bool = False
    # In seconds since 1970.
    allow_unencrypted_until: float | None = None

    compression: str = "auto"
    lazy_restore: bool = True
    concurrent_checkpoints: int | None = None
    keep_checkpoints: int | None = None
    gc_max_age: float | None = None
    gc_max_size: int | None = None

    checkpoint_timeout: float = 600
    stop_timeout: float = 110
    restore_timeout: float | None = None
    store_timeout: float = 30
    claim_wait: float = 45
    claim_lease: float = 30
    group_wait: float = 900

    log_file: Path = Path("/var/log/tardis/tardis.log")
    log_level: str = "info"
    log_all_calls: bool = False
    metrics_address: str = "127.0.0.1:9479"

    cloud: str = "none"
    metadata_url: str | None = None
    managed_ebs: bool | None = None
    ebs_cluster: str = "default"
    ebs_max_size: int = 500 * units.GIB
    ebs_wait: float = 90
    ec2_url: str | None = None

    kubernetes_jobs: bool = False
    # Container variables and their values, which `bundle/options.py` checks.
    defaults: tuple[tuple[str, str], ...] = ()

    # Not a key, but what is wrong in the file.
    mistakes: tuple[Mistake, ...] = ()

    @property
    def problems(self) -> list[str]:
        """What to tell the operator of the mistakes."""
        return [each.message for each in self.mistakes]

    def problems_with(self, *keys: str) -> list[str]:
        return [each.message for each in self.mistakes if {*each.keys} & {*keys}]

    def check(self) -> Self:
        return self._refuse(self.problems)

    def check_guards(self, *also: str) -> Self:
        """For what is yet to begin. Raises for mistakes that may concern GUARDS, or the keys `also`."""
        return self._refuse(self.problems_with(*GUARDS, *also))

    def check_only(self, *keys: str) -> Self:
        """For a job that may be running. Raises only if a mistake has left one of `keys` with its default."""
        uncovered = (each for each in self.mistakes if not each.is_covered)
        return self._refuse([each.message for each in uncovered if {*each.keys} & {*keys}])

    def _refuse(self, problems: list[str]) -> Self:
        if problems:
            raise SettingsError("; ".join(problems))
        return self


def _count(value: object) -> int:
    if not re.fullmatch("[1-9][0-9]{0,2}", text := units.tidy(str(value))):
        raise ValueError("expected a whole number from 1 to 999")
    return int(text)


def _path(value: object) -> Path:
    return Path(units.absolute_path(value))


def _items(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]


def _url(value: object) -> str:
    if not re.fullmatch(r"https?://\S+", text := units.tidy(str(value))):
        raise ValueError("expected a URL that starts with http:// or https://")
    return text.rstrip("/")


def _name(value: object) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_.-]{1,100}", text := units.tidy(str(value))):
        raise ValueError("expected up to 100 letters, digits, dots, dashes and underscores")
    return text


def _address(value: object) -> str:
    text = units.tidy(str(value))
    if text.lower() in ("", "off", "false"):
        return ""
    match = re.fullmatch(r"\S+:([0-9]{1,5})", text)
    if not match or int(match[1]) > 65535:
        raise ValueError("expected HOST:PORT, or off")
    return text


def _moment(value: object) -> float:
    import datetime

    with contextlib.suppress(ValueError):
        if (moment := datetime.datetime.fromisoformat(units.tidy(str(value)).upper())).tzinfo:
            return moment.timestamp()
    raise ValueError("expected a time with its zone, such as 2027-01-05T10:00:00Z")


def _defaults(table: object) -> tuple[tuple[str, str], ...]:
    if not isinstance(table, dict):
        raise ValueError("expected the table [defaults]")
    for name, value in table.items():
        if name in PARSERS:
            raise ValueError(f"{name} is a setting, so it has to come before [defaults]")
        if not name.startswith("TARDIS_") or isinstance(value, dict):
            raise ValueError(f'{name} is not a variable; write it as TARDIS_RESTORE = "required"')
    return tuple((name, ",".join(map(str, _items(value)))) for name, value in table.items())


PARSERS: dict[str, Callable[[object], object]] = {
    "runc": _path,
    "ctr": _path,
    "checkpoint_dir": _path,
    "work_dir": _path,
    "state_dir": _path,
    "log_file": _path,
    "log_level": lambda value: units.choice(value, ["debug", "info", "warning", "error"]),
    "log_all_calls": units.switch,
    "allowed_host_paths": lambda value: tuple(map(_path, _items(value))),
    "oci_schema": _path,
    "compression": lambda value: units.choice(value, ["auto", "always", "never"]),
    "checkpoint_timeout": units.duration,
    "stop_timeout": units.duration,
    "concurrent_checkpoints": _count,
    "lazy_restore": units.switch,
    "restore_timeout": units.duration,
    "store_timeout": units.duration,
    "group_wait": units.duration,
    "claim_wait": units.duration,
    "claim_lease": units.duration,
    "cloud": lambda value: units.choice(value, ["none", "aws", "google", "azure"]),
    "metadata_url": _url,
    "metrics_address": _address,
    "gc_max_age": units.duration,
    "gc_max_size": units.size,
    "managed_ebs": units.switch,
    "ebs_cluster": _name,
    "ebs_max_size": units.size,
    "ebs_wait": units.duration,
    "ec2_url": _url,
    "keep_checkpoints": _count,
    "encryption_key_file": _path,
    "allow_unencrypted": units.switch,
    "allow_unencrypted_until": _moment,
    "store_url": units.store_url,
    "allowed_store_urls": lambda value: tuple(map(units.store_url, _items(value))),
    "store_env_file": _path,
    "criu": _path,
    "kubernetes_jobs": units.switch,
    "defaults": _defaults,
}


def file() -> Path:
    return Path(os.environ.get("TARDIS_CONFIG") or DEFAULT_FILE)


def load() -> Settings:
    """Never raises: the wrapper needs the keys that are right even to report the ones that are wrong."""
    values, mistakes = _values(file())
    if mistakes and (good := _last_good_values()) is not None:
        values = {key: good[key] for each in mistakes for key in each.keys if key in good} | values
        mistakes = [each._replace(is_covered=True) for each in mistakes]
    return Settings(**values, mistakes=tuple(mistakes))


def load_last_good() -> Settings:
    return Settings(**_last_good_values() or {})


def keep_if_good(has_mistakes: Callable[[Settings], object]) -> None:
    """Make the file the last good one, unless it has a mistake of its own or one that the caller finds."""
    content = file().read_bytes() if file().exists() else b""
    values, mistakes = _values(file(), content)
    if not (mistakes or has_mistakes(Settings(**values))):
        last_good.keep(file(), content)


def _last_good_values() -> dict[str, Any] | None:
    values, mistakes = _values(last_good.copy_of(file()))
    return None if mistakes else values


def _values(path: Path, content: bytes | None = None) -> tuple[dict[str, Any], list[Mistake]]:
    try:
        table = _toml(path.read_bytes() if content is None else content)
    except (OSError, ValueError, RecursionError) as error:
        if isinstance(error, FileNotFoundError) and str(path) == DEFAULT_FILE:
            return {}, []
        return {}, [Mistake(f"{path}: {getattr(error, 'strerror', None) or error}", tuple(PARSERS))]
    values, mistakes = {}, []
    for key, value in table.items():
        try:
            values[key] = _parse(key, value)
        except ValueError as error:
            typed: Mapping[str, object] = {key: value, **(value if isinstance(value, dict) else {})}
            meant = (_meant(*each) for each in typed.items())
            mistakes.append(Mistake(f"{path}: {error}", tuple(filter(None, meant))))
    return values, mistakes


def _toml(content: bytes) -> dict[str, Any]:
    import tomllib

    try:
        return tomllib.loads(text := content.decode("utf-8-sig"))
    except UnicodeDecodeError as error:
        number = error.object.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {number} is not UTF-8; save the file as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        where = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(where[1]) - 1] if where else text.rstrip().rpartition("\n")[2]
        raise ValueError(
            f"{error} in {units.without_secrets(line.strip())[:200]!a}; "
            'write key = "value" on a line of its own, with plain quotes and spaces, in UTF-8'
        ) from None


def _parse(key: str, value: object) -> object:
    if key in PARSERS:
        try:
            return PARSERS[key](value)
        except ValueError as error:
            raise ValueError(f"{key} = {units.without_secrets(repr(value))}: {error}") from None
    if isinstance(value, dict):
        raise ValueError(f"[{key}]: settings have no tables but [defaults]; put its keys at the top level")
    raise ValueError(f"unknown key {key!r}; did you mean {nearest(key, list(PARSERS))}? If not, remove it")


def _meant(typed: str, value: object) -> str | None:
    """The key that `typed` may stand for: one of nearly that name, or a similar one that takes the value."""
    if typed.upper().startswith("TARDIS_"):
        return "defaults"
    if close := near_miss(typed[:64], list(PARSERS), 0.8):
        return close
    takers = []
    for key, parse in PARSERS.items():
        with contextlib.suppress(ValueError):
            parse(value)
            takers.append(key)
    return near_miss(typed[:64], takers, 0.6)
