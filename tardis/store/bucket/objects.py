"""Requests to a bucket, each tried again for as long as the store's deadline allows.

The library's own messages can hold a signed URL or a server's echo of a key. Only a status and a code pass.
"""

from __future__ import annotations

import contextlib
import errno
import os
import random
import re
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from tardis import worker
from tardis.errors import Reason, StorageError
from tardis.process import Deadline
from tardis.store.bucket import access
from tardis.store.interface import Bytes

if TYPE_CHECKING:
    from obstore import UpdateVersion

    from tardis.store.bucket.access import Client

T = TypeVar("T")
_EXPIRED = "ExpiredToken", "InvalidToken", "TokenRefreshRequired"
_NO_BUCKET = "NoSuchBucket", "ContainerNotFound"
_ASKS_FOR_CREDENTIALS = re.compile(
    r"/latest/(api/token|meta-data/)|token request|credential error|Action=AssumeRole"
)
_PAGE, _REREAD_AFTER, _LONGEST_PAUSE = 1000, 2, 2

_variables: dict[str, tuple[float, access.Variables]] = {}
# The process that the library's threads run in.
_user: int | None = None


class Version(NamedTuple):
    """What a conditional write names: S3 and Azure go by the first, Google by the second."""

    tag: str | None
    generation: str | None


class Found(NamedTuple):
    data: memoryview
    version: Version


class Listed(NamedTuple):
    key: str
    size: int
    tag: str


class _RefusedError(Exception):
    """A condition or a range did not hold."""


@dataclass(frozen=True, order=True)
class Objects:
    url: str
    patience: float

    def load(self) -> None:
        """Make the client now, so that each worker does not."""
        self._client(is_bulk=False)

    def get(self, key: str, *, is_bulk: bool = False) -> Found:
        """Raises FileNotFoundError."""

        def get(client: Client) -> Found:
            meta = (result := client.get(key)).meta
            return Found(memoryview(result.bytes()), Version(meta["e_tag"], meta["version"]))

        return self._call("read", get, is_bulk=is_bulk)

    def get_range(self, key: str, start: int, end: int) -> Bytes:
        try:
            return memoryview(
                self._call("read", lambda it: it.get_range(key, start=start, end=end), is_bulk=True)
            )
        except _RefusedError:
            return b""

    def size(self, key: str) -> int:
        return self._call("read", lambda client: client.head(key)["size"])

    def put(self, key: str, data: Bytes) -> None:
        """In one request: what is left of a multipart upload costs money and shows in no listing."""
        self._call("write", lambda it: it.put(key, data, use_multipart=False), is_bulk=len(data) > 1 << 16)

    def swap(self, key: str, data: bytes, old: Version | None) -> Version | None:
        """Write if the object is at `old`, or absent for None. None if it was not: that may be our doing."""

        def put(client: Client) -> Version:
            condition: UpdateVersion = {"e_tag": old.tag} if old and old.tag else {}
            if old and old.generation:
                condition["version"] = old.generation
            result = client.put(key, data, mode=condition if old else "create", use_multipart=False)
            return Version(result["e_tag"], result["version"])

        with contextlib.suppress(_RefusedError):
            return self._call("write", put)
        return None

    def below(self, directory: str) -> Iterator[Listed]:
        """A listing that fails goes on after the last key that it gave."""
        last: str | None = None
        pages: Iterator[Iterable[Listed]] | None = None

        def next_page(client: Client) -> list[Listed]:
            nonlocal pages
            current, pages = pages, None
            current = current or (
                [Listed(each["path"], each["size"], (each["e_tag"] or "").strip('"')) for each in page]
                for page in client.list(directory, offset=last, chunk_size=_PAGE)
            )
            found, pages = list(next(current, ())), current
            return found

        while page := self._call("list", next_page, is_bulk=True):
            yield from page
            last = page[-1].key

    def delete(self, keys: list[str]) -> None:
        def delete(client: Client, some: list[str]) -> None:
            try:
                client.delete(some)
            except FileNotFoundError:
                # Google and Azure stop at the first that is gone already.
                for key in some[1:] and some:
                    delete(client, [key])

        for start in range(0, len(keys), _PAGE // 4):
            self._call("delete", lambda it: delete(it, keys[start : start + _PAGE // 4]), is_bulk=True)  # noqa: B023

    def _client(self, *, is_bulk: bool) -> Client:
        read_at, given = _variables.get(self.url, (-_REREAD_AFTER, ()))
        if time.monotonic() - read_at >= _REREAD_AFTER:
            _variables[self.url] = time.monotonic(), (given := access.variables(self.url))
        # Short enough for a request that hangs to be sent again in time.
        timeout = max(self.patience / (2 if is_bulk else 5), min(self.patience, 2))
        return access.client(self.url, given, timeout)

    def _call(self, verb: str, request: Callable[[Client], T], *, is_bulk: bool = False) -> T:
        global _user
        if _user not in (None, os.getpid()):
            raise RuntimeError("a bucket was used before a fork, and again after it")
        _user, deadline, refusals = os.getpid(), Deadline(self.patience * 0.8), 0
        while True:
            client = self._client(is_bulk=is_bulk)
            from obstore.exceptions import BaseError

            try:
                result = request(client)
            except (BaseError, OSError) as error:
                failure = self._explained(verb, error)
            else:
                worker.pulse()
                return result
            if failure.reason not in (Reason.STORAGE_STALLED, Reason.STORAGE_UNAVAILABLE):
                # The file may have new credentials by now.
                _variables.pop(self.url, None)
                refusals += 1
            if refusals > 2 or not deadline.left:
                raise failure from None
            time.sleep(
                min(min(0.05 + deadline.elapsed / 2, _LONGEST_PAUSE) * random.uniform(0.5, 1), deadline.left)
            )

    def _explained(self, verb: str, error: Exception) -> StorageError:
        """Raises for an answer that is no failure of the bucket's."""
        text, where = str(error).partition("Debug source:")[0], f"the bucket {self.url}"
        status = int(found[1]) if (found := re.search(r"status code: (\d{3})", text)) else 0
        code = found[1] if (found := re.search(r"<Code>([A-Za-z.]{1,60})</Code>", text)) else ""
        said = f"{status} {code}".strip()
        if _ASKS_FOR_CREDENTIALS.search(text):
            hint = "Give the instance a role, or put credentials in store_env_file"
            return StorageError(
                f"this node found no credentials for {where}", hint=hint, reason=Reason.BUCKET_DENIED
            )
        if code in _NO_BUCKET or (status == 404 and verb == "list"):
            hint = "Create it, or correct its URL"
            raise StorageError(f"{where} does not exist", hint=hint, reason=Reason.STORAGE_MISSING) from None
        if status in (409, 412, 416) or type(error).__name__ in ("PreconditionError", "AlreadyExistsError"):
            raise _RefusedError from None
        if "Wanted range starting at" in text:
            raise _RefusedError from None
        if isinstance(error, FileNotFoundError):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT)) from None
        if code in _EXPIRED:
            hint = "Put new ones in store_env_file, or use the instance's role"
            return StorageError(
                f"the credentials for {where} have expired", hint=hint, reason=Reason.BUCKET_DENIED
            )
        if status in (401, 403):
            hint = "Check this node's credentials and clock, and give it the policy in docs/buckets.md"
            return StorageError(f"{where} denied a {verb} ({said})", hint=hint, reason=Reason.BUCKET_DENIED)
        if "redirect" in text or code == "AuthorizationHeaderMalformed":
            hint = "Set AWS_REGION in store_env_file"
            return StorageError(f"{where} is in another region", hint=hint, reason="bad_setting")
        if "builder error" in text:
            hint = "An endpoint is a URL, and one with http:// needs AWS_ALLOW_HTTP=true"
            return StorageError(f"the endpoint of {where} cannot be used", hint=hint, reason="bad_setting")
        if status == 501:
            return unsafe(self.url)
        if status:
            return StorageError(f"{where} answered a {verb} with {said}", hint="Try again later")
        hint = "Check the network and the endpoint, or raise store_timeout"
        return StorageError(f"{where} did not answer a {verb}", hint=hint, reason=Reason.STORAGE_STALLED)


def unsafe(url: str) -> StorageError:
    return StorageError(
        f"the bucket {url} does not enforce conditional writes, so a job could run twice",
        hint="Use a server that honours If-Match and If-None-Match",
        reason="bucket_unsafe",
    )
