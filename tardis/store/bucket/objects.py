"""Requests to a bucket, each tried again for as long as the store's deadline allows."""

from __future__ import annotations

import contextlib
import enum
import errno
import os
import random
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from tardis.errors import Reason, StorageError
from tardis.linux import worker
from tardis.settings import Settings
from tardis.store.blobs import Bytes
from tardis.store.bucket import access, instance, link
from tardis.store.bucket.answers import Answer
from tardis.store.deadline import OnStore

if TYPE_CHECKING:
    from obstore import UpdateVersion

    from tardis.store.bucket.access import Client

T = TypeVar("T")
_PAGE, _LONGEST_PAUSE = 1000, 2
# Only for a transfer that has been left behind.
_LONGEST_TRANSFER = 3600

# The process that the library's threads run in.
_user: int | None = None
_share = link.Share()


class Version(NamedTuple):
    """What a conditional write names: S3 and Azure go by the first, Google by the second."""

    tag: str | None
    generation: str | None


class Found(NamedTuple):
    # None if it is larger than the limit.
    data: memoryview | None
    size: int
    version: Version


class Listed(NamedTuple):
    key: str
    size: int
    tag: str


class _Pace(enum.Enum):
    QUICK = enum.auto()
    # The server has much to do.
    SLOW = enum.auto()
    # The link has much to carry.
    TRANSFER = enum.auto()


class _RefusedError(Exception):
    """A condition or a range did not hold."""


@dataclass(frozen=True, order=True)
class Objects:
    """FileNotFoundError means that the server has said twice, in two ways, that there is no such object."""

    url: str
    patience: float

    def load(self) -> None:
        """Make the client now, so that each worker does not."""
        with contextlib.suppress(instance.NotAskedError):
            access.current(self.url, self._timeout(_Pace.QUICK), may_ask=False)

    def check_settings(self) -> None:
        """Raise for a mistake that running jobs are spared."""
        self._retried(lambda: access.current(self.url, self._timeout(_Pace.QUICK), strict=True))

    def get(self, key: str, limit: int, *, is_bulk: bool = False, prove_absence: bool = True) -> Found:
        def get(client: Client) -> Found:
            meta = (result := client.get(key)).meta
            data = memoryview(result.bytes()) if meta["size"] <= limit else None
            return Found(data, meta["size"], Version(meta["e_tag"], meta["version"]))

        return self._read(key, get, _Pace.TRANSFER if is_bulk else _Pace.QUICK, prove_absence)

    def get_range(self, key: str, start: int, end: int) -> Bytes:
        with contextlib.suppress(_RefusedError), self._turn():
            data = self._read(key, lambda it: it.get_range(key, start=start, end=end), _Pace.TRANSFER)
            return memoryview(data)
        return b""

    def size(self, key: str) -> int:
        def size(client: Client) -> int:
            # The answer to a HEAD has no body, and so no code.
            with contextlib.suppress(FileNotFoundError):
                return client.head(key)["size"]
            return client.get(key).meta["size"]

        return self._read(key, size, _Pace.QUICK)

    def put(self, key: str, data: Bytes) -> None:
        """In one request: what is left of a multipart upload costs money and shows in no listing."""
        is_large = len(data) > 1 << 16
        with self._turn() if is_large else contextlib.nullcontext():
            pace = _Pace.TRANSFER if is_large else _Pace.QUICK
            self._call("write", lambda it: it.put(key, data, use_multipart=False), pace)

    def swap(self, key: str, data: bytes, old: Version | None) -> Version | None:
        """Write if the object is at `old`, or absent for None. None if it was not: that may be our doing."""

        def put(client: Client) -> Version:
            condition: UpdateVersion = {"e_tag": old.tag} if old and old.tag else {}
            if old and old.generation:
                condition["version"] = old.generation
            result = client.put(key, data, mode=condition if old else "create", use_multipart=False)
            return Version(result["e_tag"], result["version"])

        def check(answer: Answer) -> None:
            if answer.is_refusal or (old and answer.is_absent):
                raise _RefusedError

        with contextlib.suppress(_RefusedError):
            return self._call("write", put, _Pace.QUICK, check)
        return None

    def below(self, directory: str, after: str | None = None) -> Iterator[Listed]:
        """A listing that fails goes on after the last key that it gave."""
        pages: Iterator[Iterable[Listed]] | None = None

        def next_page(client: Client) -> list[Listed]:
            nonlocal pages
            current, pages = pages, None
            current = current or (
                [Listed(each["path"], each["size"], (each["e_tag"] or "").strip('"')) for each in page]
                for page in client.list(directory, offset=after, chunk_size=_PAGE)
            )
            found, pages = list(next(current, ())), current
            return found

        while page := self._call("list", next_page, _Pace.SLOW):
            # Not every server can begin in the middle.
            yield from (each for each in page if each.key > (after or ""))
            after = max(page[-1].key, after or "")

    def directories_in(self, directory: str) -> list[str]:
        listing = self._call("list", lambda client: client.list_with_delimiter(directory), _Pace.SLOW)
        return list(listing["common_prefixes"])

    def delete(self, keys: list[str]) -> None:
        def delete(client: Client, some: list[str]) -> None:
            try:
                client.delete(some)
            except FileNotFoundError as error:
                if not (answer := Answer.of(error)).is_absent and "status code: " in answer.text:
                    raise
                # Google and Azure stop at the first that is gone already.
                for key in some[1:] and some:
                    delete(client, [key])

        for start in range(0, len(keys), _PAGE // 4):
            self._call("delete", lambda it: delete(it, keys[start : start + _PAGE // 4]), _Pace.SLOW)  # noqa: B023

    def _read(self, key: str, request: Callable[[Client], T], pace: _Pace, prove_absence: bool = True) -> T:
        def check(answer: Answer) -> None:
            if answer.is_refusal and answer.status not in (409, 412):
                raise _RefusedError
            if answer.is_absent:
                later = (each.key for each in self.below(key.rpartition("/")[0], key[:-1]) if each.key >= key)
                if not prove_absence or next(later, None) != key:
                    raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))

        return self._call("read", request, pace, check)

    def _turn(self) -> contextlib.AbstractContextManager[None]:
        return _share.turn(access.node_directory())

    def _timeout(self, pace: _Pace) -> float:
        """Short enough for a request that hangs to be sent again in time."""
        return max(self.patience / (5 if pace is _Pace.QUICK else 2), min(self.patience, 2))

    def _call(
        self,
        verb: str,
        request: Callable[[Client], T],
        pace: _Pace,
        check: Callable[[Answer], None] = lambda _: None,
    ) -> T:
        """`check` raises for an answer that is no failure of the bucket's."""
        global _user
        if _user not in (None, os.getpid()):
            raise RuntimeError("a bucket was used before a fork, and again after it")
        _user, transfer, timeout = os.getpid(), link.Transfer(), self._timeout(pace)

        def once() -> T:
            way = access.current(self.url, _LONGEST_TRANSFER if pace is _Pace.TRANSFER else timeout)
            from obstore.exceptions import BaseError

            try:
                if pace is _Pace.TRANSFER:
                    result = transfer.run(lambda: request(way.client), timeout)
                else:
                    result = request(way.client)
            except (BaseError, OSError) as error:
                answer = Answer.of(error)
            else:
                way.has_worked()
                return result
            check(answer)
            if answer.status == 429:
                # Google takes one write a second to an object.
                time.sleep(min(1, self.patience / 4))
            raise answer.failure(self.url, verb)

        return self._retried(once, transfer)

    def _retried(self, once: Callable[[], T], transfer: link.Transfer | None = None) -> T:
        since, failures, refusals = time.monotonic(), 0, 0
        while True:
            try:
                result = once()
            except StorageError as failure:
                # Only the first try's progress counts, or a body that is always cut short would never end.
                since, failures = transfer.moved_at if transfer and not failures else since, failures + 1
                if failure.reason not in (Reason.STORAGE_STALLED, Reason.STORAGE_UNAVAILABLE):
                    access.doubt()
                    refusals += 1
                elapsed = time.monotonic() - since
                if refusals > 2 or (left := self.patience * 0.8 - elapsed) <= 0:
                    raise
                time.sleep(min(min(0.05 + elapsed / 2, _LONGEST_PAUSE) * random.uniform(0.5, 1), left))
            else:
                worker.pulse()
                return result


class InBucket(OnStore):
    """What a whole store in a bucket, one job's part of it and a lease on that have in common."""

    @property
    def objects(self) -> Objects:
        return Objects(self.base, self.timeout or Settings.store_timeout)

    def _warm_up(self) -> None:
        self.objects.load()
