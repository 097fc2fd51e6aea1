"""A cloud's instance metadata service, asked directly: no proxy, no redirect, no long wait."""

from __future__ import annotations

import contextlib
import email.utils
import http.client
import io
import socket
import time
import urllib.parse
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tardis import files
from tardis.errors import TardisError
from tardis.settings import Settings

# AWS, Google and Azure all answer here. An address, because a name lookup has no deadline.
DEFAULT_URL = "http://169.254.169.254"
TIMEOUT = 2.0
_MAX_BODY = 1 << 20
_TOKEN_SECONDS = 21600


class MetadataError(TardisError):
    reason = "metadata_failed"

    def __init__(self, message: str, *, hint: str = "Check the cloud and metadata_url settings") -> None:
        super().__init__(message, hint=hint)


@dataclass(frozen=True)
class Reply:
    url: str
    status: int
    body: bytes
    # By the service's clock, where it says: the node's own may be wrong.
    sent: float

    def text(self) -> str:
        if self.status != 200:
            raise MetadataError(f"the metadata service answered {self.url} with status {self.status}")
        return self.body.decode(errors="replace").strip()

    def json(self) -> dict[str, object]:
        try:
            return files.parse_json(self.text().encode())
        except ValueError:
            raise self.unexpected() from None

    def unexpected(self) -> MetadataError:
        return MetadataError(f"the metadata service answered {self.url} with {self.body[:80]!r}")


def url(settings: Settings) -> str:
    return settings.metadata_url or DEFAULT_URL


class _Impatient(io.RawIOBase):
    """Reads a socket until a deadline. Its own timeout is for each read, so a trickle would never end."""

    def __init__(self, connection: socket.socket, deadline: float) -> None:
        self._connection = connection
        self._deadline = deadline

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if (left := self._deadline - time.monotonic()) <= 0:
            raise TimeoutError("timed out")
        self._connection.settimeout(left)
        return self._connection.recv_into(buffer)


def request(address: str, headers: Mapping[str, str], method: str = "GET", *, patience: float = 0) -> Reply:
    deadline = time.monotonic() + max(TIMEOUT, patience)
    try:
        parts = urllib.parse.urlsplit(address)
        kind = http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
        with contextlib.closing(kind(parts.netloc, timeout=TIMEOUT)) as connection:
            connection.request(method, parts._replace(scheme="", netloc="").geturl(), headers=headers)
            with http.client.HTTPResponse(connection.sock, method=method) as response:
                response.fp.close()
                response.fp = io.BufferedReader(_Impatient(connection.sock, deadline))
                response.begin()
                body = response.read(_MAX_BODY)
        if response.length or len(body) == _MAX_BODY:
            raise ValueError("the reply is cut short or too long")
    except (OSError, ValueError, http.client.HTTPException) as error:
        cause = getattr(error, "strerror", None) or str(error)[:80] or type(error).__name__
        raise MetadataError(f"the metadata service did not answer {address}: {cause}") from None
    return Reply(address, response.status, body, http_time(response.getheader("Date")) or time.time())


def http_time(text: object) -> float | None:
    """Seconds since the epoch, from `Mon, 19 Sep 2016 18:29:47 GMT`."""
    try:
        return email.utils.parsedate_to_datetime(str(text)).timestamp()
    except (ValueError, OverflowError):
        return None


class Imds:
    """AWS's service in its version 2, which wants a session token with every request."""

    def __init__(self, base: str) -> None:
        self._base = base
        self._token = ""

    def get(self, path: str) -> Reply:
        if self._token and (reply := self._get(path)).status != 401:
            return reply
        lifetime = {"X-aws-ec2-metadata-token-ttl-seconds": str(_TOKEN_SECONDS)}
        granted = request(f"{self._base}/latest/api/token", lifetime, "PUT")
        token = granted.text()
        if not (token and token.isascii() and token.isprintable()):
            raise granted.unexpected()
        self._token = token
        return self._get(path)

    def _get(self, path: str) -> Reply:
        return request(f"{self._base}/latest/{path}", {"X-aws-ec2-metadata-token": self._token})
