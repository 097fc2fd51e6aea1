"""The endpoint and the credentials with which this node reaches a bucket. No message quotes a value."""

from __future__ import annotations

import functools
import io
import os
import re
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tardis import files, settings, units
from tardis.errors import Reason, SettingsError, StorageError

if TYPE_CHECKING:
    from obstore.store import AzureStore, GCSStore, S3Store

    Client = S3Store | GCSStore | AzureStore

Variables = tuple[tuple[str, str], ...]

_PREFIXES = {"s3": "AWS_", "gs": "GOOGLE_", "az": "AZURE_"}
_PROXY = {"HTTPS_PROXY": "proxy_url", "NO_PROXY": "proxy_excludes"}
_MAX_FILE = 1 << 16


def variables(url: str) -> Variables:
    """Those that the node's settings give for this bucket. The library adds the environment's."""
    try:
        node = settings.load().check_only("store_env_file", "metadata_url")
    except SettingsError as error:
        raise StorageError(error.message, hint="Correct the node's settings", reason=error.reason) from None
    prefix = _PREFIXES[url.partition(":")[0]]
    found = read(node.store_env_file) if node.store_env_file else {}
    found = {name: value for name, value in found.items() if name.startswith(prefix) or name in _PROXY}
    if prefix == "AWS_":
        if node.metadata_url:
            found.setdefault("AWS_METADATA_ENDPOINT", node.metadata_url)
        named = any(
            re.fullmatch("AWS_(DEFAULT_)?(REGION|ENDPOINT.*)", each) for each in (*found, *os.environ)
        )
        if node.cloud == "aws" and not named:
            found["AWS_REGION"] = _own_region(node.metadata_url)
    elif prefix == "AZURE_" and node.metadata_url:
        found.setdefault("AZURE_MSI_ENDPOINT", f"{node.metadata_url}/metadata/identity/oauth2/token")
    return tuple(found.items())


@functools.lru_cache(32)
def client(url: str, given: Variables, timeout: float) -> Client:
    """Making one sends no request. It never tries again by itself: its retries would know no deadline."""
    try:
        from obstore import exceptions, store
    except ImportError as error:
        raise _lacks_extra(error) from None
    config, prefix = dict(given), _PREFIXES[url.partition(":")[0]]
    options: Any = {
        "timeout": timedelta(seconds=timeout),
        "connect_timeout": timedelta(seconds=min(timeout, 5)),
    }
    options |= {option: config.pop(name) for name, option in _PROXY.items() if name in config}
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


@functools.cache
def _own_region(metadata_url: str | None) -> str:
    from tardis import metadata

    try:
        reply = metadata.Imds(metadata_url or metadata.DEFAULT_URL).get("dynamic/instance-identity/document")
        return str(reply.json().get("region"))
    except metadata.MetadataError as error:
        message = f"the bucket's region is not known: {error.message}"
        raise StorageError(message, hint="Set AWS_REGION in store_env_file") from None


def _unusable(url: str, why: str) -> StorageError:
    hint = "Correct store_env_file, or the environment"
    return StorageError(f"the client for {url} cannot be made: {why}", hint=hint, reason="bad_setting")


def _lacks_extra(error: ImportError) -> StorageError:
    return StorageError(
        f"a bucket needs {error.name}, which cannot be imported",
        hint="Install Tardis with its extra: tardis-runc[bucket]",
        reason=Reason.STORAGE_UNAVAILABLE,
    )
