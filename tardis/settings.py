"""Node settings: /etc/tardis/config.toml, or the file that TARDIS_CONFIG names."""

from __future__ import annotations

import codecs
import contextlib
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from tardis import last_good, units
from tardis.errors import SettingsError, near_miss, nearest

DEFAULT_FILE = "/etc/tardis/config.toml"
# What web pages and word processors make of spaces and quotes.
_PASTED = str.maketrans("\u00a0\u201c\u201d", ' ""')
# With the default in place of one of these, a job's data could go elsewhere, or a refused request through.
GUARDS = (
    *("allowed_host_paths", "checkpoint_dir", "work_dir", "state_dir"),
    *("managed_ebs", "ebs_cluster", "ebs_max_size", "ec2_url"),
    *("encryption_key_file", "store_url", "allowed_store_urls", "store_env_file"),
    *("defaults", "kubernetes_jobs"),
)


class Problem(str):
    """A sentence about a mistake in the file."""

    # The keys that it may have cost their values.
    keys: tuple[str, ...] = GUARDS
    # Those keys have their last good values, and not their defaults.
    is_covered = False


@dataclass(frozen=True)
class Settings:
    """Durations are seconds and sizes are bytes. docs/settings.md explains each key."""

    runc: Path | None = None
    ctr: Path | None = None
    checkpoint_dir: Path = Path("/var/lib/tardis/checkpoint")
    work_dir: Path = Path("/var/lib/tardis/work")
    state_dir: Path = Path("/var/lib/tardis/state")
    log_file: Path = Path("/var/log/tardis/tardis.log")
    log_level: str = "info"
    log_all_calls: bool = False
    allowed_host_paths: tuple[Path, ...] | None = None
    oci_schema: Path | None = None
    compression: str = "auto"
    checkpoint_timeout: float = 600
    stop_timeout: float = 110
    restore_timeout: float | None = None
    store_timeout: float = 30
    claim_wait: float = 45
    claim_lease: float = 30
    cloud: str = "none"
    metadata_url: str | None = None
    metrics_address: str = "127.0.0.1:9479"
    gc_max_age: float | None = None
    gc_max_size: int | None = None
    managed_ebs: bool | None = None
    ebs_cluster: str = "default"
    ebs_max_size: int = 500 * units.GIB
    ebs_wait: float = 90
    ec2_url: str | None = None

    # Not a key: the mistakes that were found in the file. Such a key keeps its last good value.
    problems: tuple[str, ...] = ()

    # Later keys go here, so that the arguments above keep their positions.
    concurrent_checkpoints: int | None = None
    checkpoint_format: int = 2
    keep_checkpoints: int | None = None
    encryption_key_file: Path | None = None
    allow_unencrypted: bool = False
    # In seconds since 1970.
    allow_unencrypted_until: float | None = None
    store_url: str | None = None
    allowed_store_urls: tuple[str, ...] = ()
    store_env_file: Path | None = None
    criu: Path | None = None
    kubernetes_jobs: bool = False
    # Container variables and their values, which `bundle/options.py` checks.
    defaults: tuple[tuple[str, str], ...] = ()

    def check(self) -> Self:
        if self.problems:
            raise SettingsError("; ".join(self.problems))
        return self

    def check_guards(self, *also: str) -> Self:
        """For what is yet to begin. Raises for mistakes that may concern GUARDS, or the keys `also`."""
        if grave := self.problems_with(*GUARDS, *also):
            raise SettingsError("; ".join(grave))
        return self

    def check_only(self, *keys: str) -> Self:
        """For a job that may be running. Raises only if a mistake has left one of `keys` with its default."""
        if grave := [each for each in self.problems_with(*keys) if not getattr(each, "is_covered", False)]:
            raise SettingsError("; ".join(grave))
        return self

    def problems_with(self, *keys: str) -> list[str]:
        return [each for each in self.problems if {*getattr(each, "keys", GUARDS)} & {*keys}]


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
    "restore_timeout": units.duration,
    "store_timeout": units.duration,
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
    "checkpoint_format": lambda value: int(units.choice(str(value), ["1", "2"])),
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
    values, problems = _values(file())
    if problems and (good := _last_good_values()) is not None:
        for problem in problems:
            problem.is_covered = True
            values = {key: good[key] for key in problem.keys if key in good} | values
    return Settings(**values, problems=tuple(problems))


def load_last_good() -> Settings:
    return Settings(**_last_good_values() or {})


def keep_if_good(has_mistakes: Callable[[Settings], object]) -> None:
    """Make the file the last good one, unless it has a mistake of its own or one that the caller finds."""
    content = file().read_bytes() if file().exists() else b""
    values, problems = _values(file(), content)
    if not (problems or has_mistakes(Settings(**values))):
        last_good.keep(file(), content)


def _last_good_values() -> dict[str, Any] | None:
    values, problems = _values(last_good.copy_of(file()))
    return None if problems else values


def _values(path: Path, content: bytes | None = None) -> tuple[dict[str, Any], list[Problem]]:
    try:
        table, problems = _read(path, path.read_bytes() if content is None else content)
    except (OSError, ValueError, RecursionError) as error:
        if isinstance(error, FileNotFoundError) and str(path) == DEFAULT_FILE:
            return {}, []
        problem = Problem(f"{path}: {getattr(error, 'strerror', None) or error}")
        problem.keys = tuple(PARSERS)
        return {}, [problem]
    values: dict[str, Any] = {}
    for key, value in table.items():
        if key in PARSERS:
            try:
                values[key] = PARSERS[key](value)
            except ValueError as error:
                message = f"{path}: {key} = {units.without_secrets(repr(value))}: {error}"
                problems.append(_problem(message, key, *(value if isinstance(value, dict) else ())))
        elif isinstance(value, dict):
            message = (
                f"{path}: [{key}]: settings have no tables but [defaults]; put its keys at the top level"
            )
            problems.append(_problem(message, key, *value))
        else:
            message = f"{path}: unknown key {key!r}; did you mean {nearest(key, list(PARSERS))}?"
            problems.append(_problem(message, key))
    return values, problems


def _problem(message: str, *typed: str) -> Problem:
    problem = Problem(message)
    typed = tuple("defaults" if key.upper().startswith("TARDIS_") else key for key in typed)
    problem.keys = tuple(filter(None, (near_miss(key[:64], list(PARSERS), 0.6) for key in typed)))
    return problem


def _read(path: Path, raw: bytes) -> tuple[dict[str, Any], list[Problem]]:
    """The file's keys, and its lines of the form `key = value` that are not TOML, which are left out."""
    import tomllib

    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if is_utf16 else "utf-8-sig").replace("\r\n", "\n").replace("\r", "\n")
    lines, problems = text.rstrip().split("\n"), list[Problem]()
    while True:
        try:
            return tomllib.loads(text := "\n".join(lines)), problems
        except tomllib.TOMLDecodeError as error:
            with contextlib.suppress(tomllib.TOMLDecodeError):
                return tomllib.loads(text.translate(_PASTED)), problems
            where = re.search(r"line (\d+)", str(error))
            line = lines[at := int(where[1]) - 1 if where else -1].strip()
            message = f'{error} in {units.without_secrets(line)!r}; write key = "value", with the quotes'
            # A list or a string that was never closed has swallowed other lines.
            key = re.match(r"([\w-]+)\s*[=:]", line)
            if not key or len(problems) > len(PARSERS):
                raise ValueError(message) from error
            problems.append(_problem(f"{path}: {message}", key[1]))
            lines[at] = ""
