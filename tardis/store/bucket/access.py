"""The endpoint and the credentials with which this node reaches a bucket. No message quotes a value."""

from __future__ import annotations

import contextlib
import functools
import io
import math
import os
import re
import time
import zlib
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from tardis import files, log, records, settings, units
from tardis.errors import Reason, SettingsError, StorageError
from tardis.settings import Settings
from tardis.store.bucket import instance

if TYPE_CHECKING:
    from obstore.store import AzureStore, GCSStore, S3Store

    Client = S3Store | GCSStore | AzureStore

Variables = tuple[tuple[str, str], ...]

VERSION = 1
_PREFIXES = {"s3": "AWS_", "gs": "GOOGLE_", "az": "AZURE_"}
_PROXY = {"HTTPS_PROXY": "proxy_url", "NO_PROXY": "proxy_excludes"}
# The library sends even its requests for credentials through a proxy, which cannot reach these.
_LINK_LOCAL = "169.254.0.0/16"
_MAX_FILE, _REREAD_AFTER = 1 << 16, 2


class Way(NamedTuple):
    client: Client
    url: str
    # Those of store_env_file that the client was made from.
    given: Variables

    def has_worked(self) -> None:
        """Keep the variables, for running jobs to go on with if the file gets a mistake."""
        if _good.get(self.url) != self.given and _last_good(self.url) != self.given:
            with contextlib.suppress(OSError):
                node_directory().mkdir(0o700, exist_ok=True)
                files.write_json(_copy_of(self.url), {"version": VERSION, "variables": dict(self.given)})
        _good[self.url] = self.given


# For each bucket: when they were read, the file's variables, and those with the instance's.
_recent: dict[str, tuple[float, Variables, Variables]] = {}
_good: dict[str, Variables] = {}
_logged: set[str] = set()


def current(url: str, timeout: float, *, strict: bool = False, may_ask: bool = True) -> Way:
    """Unless `strict`, a mistake in the settings is logged, and the last variables that worked are used."""
    read_at, given, whole = _recent.get(url, (-math.inf, (), ()))
    if strict or time.monotonic() - read_at >= _REREAD_AFTER:
        node = settings.load()
        try:
            _client(url, whole := _completed(url, given := _configured(url, node), node, may_ask), timeout)
        except StorageError as error:
            if strict or error.reason != "bad_setting" or (good := _last_good(url)) is None:
                raise
            if error.message not in _logged:
                _logged.add(error.message)
                log.failure("settings.invalid", "running jobs keep the variables that last worked", error)
            given, whole = good, _completed(url, good, node, may_ask)
        if may_ask:
            _recent[url] = time.monotonic(), given, whole
    return Way(_client(url, whole, timeout), url, given)


def doubt() -> None:
    """A request was refused, and there may be new credentials by now."""
    _recent.clear()
    instance.doubt()


def node_directory() -> Path:
    """What this node's processes share about buckets. A user's command cannot reach it, and does without."""
    return settings.load().state_dir / "buckets"


def _copy_of(url: str) -> Path:
    return node_directory() / f"variables-{zlib.crc32(url.encode()):08x}.json"


def _last_good(url: str) -> Variables | None:
    with contextlib.suppress(OSError, ValueError):
        value = files.read_json(_copy_of(url))
        if value.get("version") == VERSION:
            return tuple(records.load(dict[str, str], value.get("variables")).items())
    return _good.get(url)


def _configured(url: str, node: Settings) -> Variables:
    try:
        node.check_only("store_env_file", "metadata_url")
    except SettingsError as error:
        raise StorageError(error.message, hint="Correct the node's settings", reason=error.reason) from None
    found = read(node.store_env_file) if node.store_env_file else {}
    return tuple(item for item in found.items() if item[0].startswith(_prefix(url)) or item[0] in _PROXY)


def _completed(url: str, given: Variables, node: Settings, may_ask: bool) -> Variables:
    """The library adds the environment's."""
    return *given, *instance.variables(_prefix(url), dict(given), node, may_ask=may_ask).items()


def _prefix(url: str) -> str:
    return _PREFIXES[url.partition(":")[0]]


@functools.lru_cache(32)
def _client(url: str, given: Variables, timeout: float) -> Client:
    """Making one sends no request. It never tries again by itself: its retries would know no deadline."""
    try:
        from obstore import exceptions, store
    except ImportError as error:
        raise _lacks_extra(error) from None
    config, prefix = dict(given), _prefix(url)
    options: Any = {
        "timeout": timedelta(seconds=timeout),
        "connect_timeout": timedelta(seconds=min(timeout, 5)),
    }
    options |= {option: config.pop(name) for name, option in _PROXY.items() if name in config}
    if "proxy_url" in options:
        options["proxy_excludes"] = ",".join(filter(None, [options.get("proxy_excludes"), _LINK_LOCAL]))
    allow_http, authorities = (
        config.pop(name, None) or os.environ.get(name) for name in (f"{prefix}ALLOW_HTTP", "AWS_CA_BUNDLE")
    )
    try:
        options["allow_http"] = units.switch(allow_http or "false")
    except ValueError as error:
        raise _unusable(url, f"{prefix}ALLOW_HTTP: {error}") from None
    kind: Any = {"AWS_": store.S3Store, "GOOGLE_": store.GCSStore, "AZURE_": store.AzureStore}[prefix]
    bucket, _, path = url.partition("://")[2].partition("/")
    try:
        if authorities:
            options["root_certificate"] = Path(authorities).read_bytes()
        made: Client = kind(
            bucket,
            prefix=path or None,
            config=config,
            client_options=options,
            retry_config={"max_retries": 0},
        )
    except exceptions.UnknownConfigurationKeyError as error:
        name = re.search(r"key: '(\w+)'", str(error))
        raise _unusable(
            url, f"{name[1].upper() if name else 'a variable'} is not one that it takes"
        ) from None
    except (exceptions.BaseError, ValueError, OSError):
        raise _unusable(url, f"a {prefix} variable is missing, or has a value that cannot be used") from None
    return made


def read(path: Path) -> dict[str, str]:
    def refusal(why: object, hint: str = "Write one NAME=value on each line") -> StorageError:
        return StorageError(f"store_env_file, {path}, cannot be used: {why}", hint=hint, reason="bad_setting")

    try:
        from dotenv.parser import parse_stream
    except ImportError as error:
        raise _lacks_extra(error) from None
    try:
        with files.open_regular(path, follow=True) as file:
            status, raw = os.fstat(file.fileno()), file.read(_MAX_FILE + 1)
    except OSError as error:
        raise refusal(error.strerror, "Put the bucket's variables there") from None
    if status.st_mode & 0o077 or status.st_uid not in (0, os.geteuid()):
        raise refusal("others can read or change it", "Give it to root, with mode 600")
    if len(raw) > _MAX_FILE:
        raise refusal(f"it is larger than the limit of {_MAX_FILE >> 10} KiB")
    found = {}
    for line in parse_stream(io.StringIO(raw.decode("utf-8-sig", "replace"), newline=None)):
        blank = line.original.string.removesuffix(line.original.string.lstrip())
        number, name = line.original.line + blank.count("\n"), (line.key or "").upper()
        if line.error or (name and (line.value is None or not re.fullmatch(r"\w+", name, re.ASCII))):
            raise refusal(f"line {number} is not NAME=value")
        if name and not name.startswith((*_PREFIXES.values(), *_PROXY)):
            raise refusal(f"the name on line {number} starts with none of {', '.join(_PREFIXES.values())}")
        if line.value and (value := units.tidy(line.value)):
            # The library would panic on a header that it cannot send.
            if name != "GOOGLE_SERVICE_ACCOUNT_KEY" and not (value.isascii() and value.isprintable()):
                raise refusal(f"the value on line {number} is not one line of ASCII")
            found[name] = value
    return found


def _unusable(url: str, why: str) -> StorageError:
    hint = "Correct store_env_file, or the environment"
    return StorageError(f"the client for {url} cannot be made: {why}", hint=hint, reason="bad_setting")


def _lacks_extra(error: ImportError) -> StorageError:
    return StorageError(
        f"a bucket needs {error.name}, which cannot be imported",
        hint="Install Tardis with its extra: tardis-runc[bucket]",
        reason=Reason.STORAGE_UNAVAILABLE,
    )
