"""The instance's own credentials and region, asked for once for all of the node's processes.

The library would ask anew in each worker, and through any proxy. Metadata services throttle that.
"""

from __future__ import annotations

import contextlib
import fcntl
import os
import re
import threading
import time
import urllib.parse
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from tardis import files, records
from tardis.errors import StorageError
from tardis.linux import process
from tardis.records import stored
from tardis.settings import Settings
from tardis.store.bucket.answers import no_credentials

if TYPE_CHECKING:
    from tardis.cloud.metadata import Reply

VERSION = 1
# With any of these the library has credentials, or another way to get them.
_OTHER_WAYS = re.compile(
    r"AWS_(ACCESS_KEY_ID|SECRET_ACCESS_KEY|WEB_IDENTITY_TOKEN_FILE|CONTAINER_CREDENTIALS_\w+|SKIP_SIGNATURE)"
    r"|GOOGLE_(SERVICE_ACCOUNT\w*|APPLICATION_CREDENTIALS|BEARER_TOKEN|SKIP_SIGNATURE)"
    r"|AZURE_\w*((ACCOUNT|ACCESS|MASTER|SAS)_KEY|TOKEN(_FILE)?|SECRET|CLI|EMULATOR|SIGNATURE|CREDENTIAL_TYPE)"
)
_GCLOUD_LOGIN = "~/.config/gcloud/application_default_credentials.json"
# Each cloud has new ones five minutes before the old ones expire.
_RENEW_BEFORE, _ASK_EVERY, _LOCK_WAIT, _DAY = 240, 10, 3, 86400

# Variables for the library, and the seconds for which they are good.
_Grant = tuple[dict[str, str], float]


@stored("boot variables expires asked")
@dataclass(frozen=True)
class _Kept:
    boot: str
    variables: dict[str, str]
    expires: float
    asked: float


class NotAskedError(StorageError):
    """The metadata service would have to be asked."""


_in_memory: dict[Path, _Kept] = {}
_threads = threading.Lock()
_denied_at = 0.0


def doubt() -> None:
    """The bucket has denied a request, and the instance may have another role by now."""
    global _denied_at
    _denied_at = time.time()


def variables(prefix: str, given: Mapping[str, str], node: Settings, *, may_ask: bool) -> dict[str, str]:
    """What the instance adds to those that are `given`. Raises StorageError."""
    known = {name: value for name, value in (os.environ | given).items() if name.startswith(prefix) and value}
    wanted: list[Callable[[str, Mapping[str, str]], _Grant]] = []
    has_login = (prefix == "GOOGLE_" and os.path.exists(os.path.expanduser(_GCLOUD_LOGIN))) or (
        prefix == "AZURE_" and "IDENTITY_ENDPOINT" in os.environ
    )
    if not (has_login or any(map(_OTHER_WAYS.fullmatch, known))):
        wanted.append({"AWS_": _aws, "GOOGLE_": _google, "AZURE_": _azure}[prefix])
    is_placed = any(re.fullmatch("AWS_(DEFAULT_)?(REGION|ENDPOINT.*)", name) for name in known)
    if prefix == "AWS_" and (node.cloud == "aws" or wanted) and not is_placed:
        wanted.append(_aws_region)
    found: dict[str, str] = {}
    for fetch in wanted:
        from tardis.cloud import metadata

        url = known.get("AWS_METADATA_ENDPOINT") or metadata.url(node)
        identity = zlib.crc32(repr((url, _azure_identity(known))).encode())
        path = node.state_dir / "buckets" / f"{fetch.__name__[1:]}-{identity:08x}.json"
        found |= _kept_or_new(path, (lambda: fetch(url, known)) if may_ask else None)  # noqa: B023
    return found


def _kept_or_new(path: Path, fetch: Callable[[], _Grant] | None) -> dict[str, str]:
    if (kept := _read(path)) and not (fetch and _is_due(kept)):
        return kept.variables
    if not fetch:
        raise NotAskedError("the instance's credentials are not known yet")
    with _alone(path):
        if not (kept := _read(path)) or _is_due(kept):
            try:
                granted, seconds = _checked(fetch)
                kept = _Kept(process.boot_id(), granted, time.time() + seconds, time.time())
            except StorageError:
                if not kept:
                    raise
                kept = replace(kept, asked=time.time())
            _in_memory[path] = kept
            with contextlib.suppress(OSError):
                files.write_json(path, {"version": VERSION, **records.dump(kept)}, durable=False)
        return kept.variables


def _is_due(kept: _Kept) -> bool:
    is_doubtful = kept.expires - time.time() < _RENEW_BEFORE or _denied_at > kept.asked
    return is_doubtful and not 0 <= time.time() - kept.asked < _ASK_EVERY


def _read(path: Path) -> _Kept | None:
    """None unless they are still good."""
    found = [_in_memory.get(path)]
    with contextlib.suppress(OSError, ValueError):
        if (value := files.read_json(path)).get("version") == VERSION:
            found.append(records.load(_Kept, value))
    good = (each for each in found if each and each.boot == process.boot_id() and each.expires > time.time())
    return max(good, key=lambda each: each.asked, default=None)


@contextlib.contextmanager
def _alone(path: Path) -> Iterator[None]:
    """As far as that can be had: a user's command has no state directory, and a holder may be stuck."""
    with _threads, contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            path.parent.mkdir(0o700, exist_ok=True)
            stack.callback(os.close, fd := os.open(path.parent, os.O_RDONLY))

            def lock() -> bool:
                with contextlib.suppress(BlockingIOError):
                    fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    return True
                return False

            process.wait_until(lock, _LOCK_WAIT)
        yield


def _checked(fetch: Callable[[], _Grant]) -> _Grant:
    from tardis.cloud.metadata import MetadataError

    try:
        granted, seconds = fetch()
        # The library would panic on a header that it cannot send.
        if all(isinstance(it, str) and it and it.isascii() and it.isprintable() for it in granted.values()):
            return granted, seconds
    except (KeyError, TypeError, ValueError):
        pass
    except MetadataError as error:
        raise no_credentials(error.message, 0) from None
    # The reply is not quoted, since it may hold a secret.
    raise no_credentials("the metadata service's answer cannot be used", 0)


def _body(reply: Reply) -> bytes:
    if reply.status != 200:
        raise no_credentials(f"the metadata service answered with status {reply.status}", reply.status)
    return reply.body


def _aws(url: str, _: Mapping[str, str]) -> _Grant:
    from tardis.cloud.metadata import Imds

    service, roles = Imds(url), "meta-data/iam/security-credentials/"
    role = _body(service.get(roles)).decode().partition("\n")[0].strip()
    said = files.parse_json(_body(reply := service.get(roles + role)))
    names = {"ACCESS_KEY_ID": "AccessKeyId", "SECRET_ACCESS_KEY": "SecretAccessKey", "SESSION_TOKEN": "Token"}
    seconds = datetime.fromisoformat(said["Expiration"]).timestamp() - reply.sent
    return {f"AWS_{name}": said[key] for name, key in names.items()}, seconds


def _aws_region(url: str, _: Mapping[str, str]) -> _Grant:
    from tardis.cloud.metadata import Imds

    said = files.parse_json(_body(Imds(url).get("dynamic/instance-identity/document")))
    return {"AWS_REGION": said["region"]}, _DAY


def _google(url: str, _: Mapping[str, str]) -> _Grant:
    from tardis.cloud.metadata import request

    address = f"{url}/computeMetadata/v1/instance/service-accounts/default/token"
    said = files.parse_json(_body(request(address, {"Metadata-Flavor": "Google"})))
    return {"GOOGLE_BEARER_TOKEN": said["access_token"]}, float(said["expires_in"])


def _azure(url: str, known: Mapping[str, str]) -> _Grant:
    from tardis.cloud.metadata import request

    query = {"api-version": "2019-08-01", "resource": "https://storage.azure.com"} | _azure_identity(known)
    address = known.get("AZURE_MSI_ENDPOINT") or f"{url}/metadata/identity/oauth2/token"
    reply = request(f"{address}?{urllib.parse.urlencode(query)}", {"Metadata": "true"}, patience=5)
    said = files.parse_json(_body(reply))
    return {"AZURE_STORAGE_TOKEN": said["access_token"]}, float(said["expires_on"]) - reply.sent


def _azure_identity(known: Mapping[str, str]) -> dict[str, str]:
    """Which one is meant, on a machine that has several."""
    for name, parameter in {
        "AZURE_MSI_RESOURCE_ID": "msi_res_id",
        "AZURE_OBJECT_ID": "object_id",
        "AZURE_CLIENT_ID": "client_id",
        "AZURE_STORAGE_CLIENT_ID": "client_id",
    }.items():
        if name in known:
            return {parameter: known[name]}
    return {}
