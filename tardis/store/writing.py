"""Filling a draft, on any kind of store."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import BinaryIO, Generic, TypeVar

from tardis.errors import StorageError, TardisError, reason_of
from tardis.linux.worker import Worker, pulse
from tardis.store.deadline import stalled
from tardis.store.interface import Blobs, Lease

T = TypeVar("T")
_CHUNK = 8 << 20


def copy_files(paths: Iterable[Path], target: Blobs) -> None:
    for path in paths:
        with path.open("rb") as source, target.create(path.name) as append:
            copy_stream(source, append)


def copy_stream(source: BinaryIO, append: Callable[[bytes], object]) -> None:
    while chunk := source.read(_CHUNK):
        append(chunk)
        pulse()


class BackgroundWriting(Generic[T]):
    """Work that goes on beside its caller, in a worker."""

    def __init__(self, lease: Lease, patience: float | None, work: Callable[[], T], keep: int | None) -> None:
        self._lease, self._where = lease, f"the store {lease.store.base}"
        self._stall = (patience, stalled(self._where, patience)) if patience else None
        self._worker = Worker(work, keep=keep)

    def result(self, timeout: float, late: TardisError) -> T:
        try:
            return self._worker.result(timeout, late, self._stall)
        except OSError as error:
            self._lease.check()
            raise StorageError(f"{self._where} cannot be written: {error}", reason=reason_of(error)) from None

    def check(self) -> None:
        if self._worker.has_ended(self._stall):
            self.result(math.inf, TardisError("its result did not come"))

    def abandon(self) -> None:
        self._worker.abandon()
