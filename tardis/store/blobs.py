"""How the files of a checkpoint are read and written, on any kind of store."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import BinaryIO, Protocol

from tardis.linux.worker import pulse

Bytes = bytes | bytearray | memoryview
_CHUNK = 8 << 20


class Blobs(Protocol):
    """The files of one checkpoint. Only a `work` that a store runs gets these, and they raise OSError."""

    @property
    def directory(self) -> Path | None:
        """Where they are plain files, if they are."""

    def names(self) -> list[str]: ...

    def has(self, name: str) -> bool: ...

    def size(self) -> int:
        """Of all of them."""

    def open(self, name: str) -> BinaryIO:
        """For reading any range. Raises FileNotFoundError, or NotABlobError."""

    def read(self, name: str, offset: int, size: int, *, uncached: bool = False) -> Bytes:
        """One range, or as much of it as there is. With `uncached`, not from what this node remembers."""

    def tags(self) -> dict[str, str]:
        """For each name, a word that changes if the blob is written to."""

    def can_share(self, source: Blobs) -> bool: ...

    def share(self, source: Blobs, names: Collection[str]) -> None:
        """Give a draft these blobs of another checkpoint of its job, without a copy. Call it once.

        They keep their tags, and stay for as long as any checkpoint has them.
        """

    def remove(self, names: Collection[str]) -> None:
        """Some that were created in this draft."""

    def create(self, name: str) -> AbstractContextManager[Callable[[Bytes], None]]:
        """Yields the function that appends to a new blob. It is durable once the block has ended."""

    def put(self, name: str, data: bytes) -> None:
        """Add or replace a small blob, durably and in one step."""


class NotABlobError(OSError):
    """The name stands for a link, a directory or a device."""


def copy_files(paths: Iterable[Path], target: Blobs) -> None:
    for path in paths:
        with path.open("rb") as source, target.create(path.name) as append:
            copy_stream(source, append)


def copy_stream(source: BinaryIO, append: Callable[[bytes], object]) -> None:
    while chunk := source.read(_CHUNK):
        append(chunk)
        pulse()
