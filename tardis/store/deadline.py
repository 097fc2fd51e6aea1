"""Deadlines for calls on a mount that may stall. Such a call cannot be interrupted, only left behind."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Concatenate, ParamSpec, Protocol, TypeVar

from tardis.errors import Reason, StorageError, reason_of
from tardis.linux import worker
from tardis.store.model import Location

T = TypeVar("T")
P = ParamSpec("P")


class _OnStore(Protocol):
    @property
    def base(self) -> Location: ...

    @property
    def timeout(self) -> float | None: ...


S = TypeVar("S", bound=_OnStore)


def stalled(where: object, seconds: float) -> StorageError:
    return StorageError(
        f"{where} did not answer for {seconds:g}s",
        hint=f"Check {'the network' if '://' in str(where) else 'that mount'}, or raise store_timeout",
        reason=Reason.STORAGE_STALLED,
    )


def bounded(where: object, stall: float | None, work: Callable[[], T], keep: int | None = None) -> T:
    """Do `work`, and give it up after `stall` seconds without progress. Every failure becomes a StorageError.

    Inside a worker it is simply called, since that has a deadline already.
    """
    try:
        if stall is None or worker.has_deadline():
            worker.pulse()
            return work()
        return worker.bounded(work, stall, stalled(where, stall), keep)
    except OSError as error:
        reason = "" if reason_of(error) == Reason.IO_ERROR else reason_of(error)
        raise StorageError(f"{where} cannot be used: {error}", reason=reason) from None
    except worker.KilledError as error:
        raise StorageError(f"{where} was not reached: {error}", reason=error.reason) from None


def on_store(store: _OnStore, work: Callable[[], T], keep: int | None = None) -> T:
    return bounded(f"the store {store.base}", store.timeout, work, keep)


def with_deadline(method: Callable[Concatenate[S, P], T]) -> Callable[Concatenate[S, P], T]:
    @functools.wraps(method)
    def call(self: S, /, *arguments: P.args, **options: P.kwargs) -> T:
        return on_store(self, lambda: method(self, *arguments, **options))

    return call
