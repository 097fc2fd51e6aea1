"""Deadlines for calls on a mount that may stall. Such a call cannot be interrupted, only left behind."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Concatenate, Generic, ParamSpec, TypeVar, cast

from tardis.errors import Reason, StorageError, TardisError, reason_of
from tardis.linux import worker
from tardis.store.model import Location

T = TypeVar("T")
P = ParamSpec("P")


class OnStore:
    """Whatever acts on the store at `base`. A call fails after `timeout` seconds without progress."""

    def __init__(self, base: Location, timeout: float | None) -> None:
        self.base, self.timeout = base, timeout

    def _warm_up(self) -> None:
        """Do once, in this process, what each worker would otherwise have to do again."""


S = TypeVar("S", bound=OnStore)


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


def on_store(store: OnStore, work: Callable[[], T], keep: int | None = None) -> T:
    store._warm_up()
    return bounded(f"the store {store.base}", store.timeout, work, keep)


def with_deadline(function: Callable[Concatenate[S, P], T]) -> Callable[Concatenate[S, P], T]:
    """Make a function whose first argument is a store or a lease one call on that store, like its methods.

    The calls that it makes share its deadline and its connections, and so are quicker than each alone.
    It answers only by what it returns or raises, and the one open file that it may use is its keyword `fd`.
    """

    @functools.wraps(function)
    def call(store: S, /, *arguments: P.args, **options: P.kwargs) -> T:
        fd = cast("int | None", options.get("fd"))
        return on_store(store, lambda: function(store, *arguments, **options), fd)

    return call


class Writing(Generic[T]):
    """Work on a draft that goes on beside its caller. `check_claim` says if a takeover made it fail."""

    def __init__(
        self, store: OnStore, work: Callable[[], T], keep: int | None, check_claim: Callable[[], None]
    ) -> None:
        self._check_claim, self._where = check_claim, f"the store {store.base}"
        self._stall = (store.timeout, stalled(self._where, store.timeout)) if store.timeout else None
        self._worker = worker.Worker(work, keep=keep)

    def result(self, timeout: float, late: TardisError) -> T:
        """Raises `late` after `timeout`, however well the work is getting on."""
        try:
            return self._worker.result(timeout, late, self._stall)
        except OSError as error:
            self._check_claim()
            raise StorageError(f"{self._where} cannot be written: {error}", reason=reason_of(error)) from None

    def check(self) -> None:
        """Without waiting, raise what `result` would if the work has failed or stalled."""
        if self._worker.has_ended(self._stall):
            self.result(math.inf, TardisError("its result did not come"))

    def abandon(self) -> None:
        self._worker.abandon()
