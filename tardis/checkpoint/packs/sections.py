"""The sections of a checkpoint that is being taken, which several processes work on in turn.

Each has up to two files on the node: its index so far, which starts as that of the checkpoint before, and
a spool of the new frames that have not gone to the store yet.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from tardis.checkpoint.keys import Key
from tardis.checkpoint.packs import index as indexes
from tardis.checkpoint.packs.frames import PAGE
from tardis.checkpoint.packs.index import Index
from tardis.checkpoint.packs.packer import Packer
from tardis.errors import CheckpointError, reason_of
from tardis.linux import worker
from tardis.store.blobs import Blobs

IMAGES = "images"
# A spool leaves this much of the node's disk, and half of the rest, to everything else.
_RESERVE = 64 << 20


class Sections(NamedTuple):
    directory: Path
    # The draft's. It is called in a worker.
    blobs: Callable[[], Blobs]
    key: Key | None
    # Whether memory is compressed. Trees always are.
    compress: bool

    def load(self, name: str) -> Index:
        with on_node(self.directory):
            return indexes.load(self.directory / f"{name}.index", name)

    def save(self, index: Index) -> None:
        with on_node(self.directory):
            index.save(self.directory / f"{index.name}.index")

    def packer(self, index: Index) -> Packer:
        return Packer(index, self.blobs(), self.key, compress=self.compress or index.name != IMAGES)


class Spool:
    """Takes a section's new frames. They wait on the node while there is room, or go to the store."""

    def __init__(self, sections: Sections, index: Index, *, wait: bool) -> None:
        self._sections, self._index = sections, index
        self._path = sections.directory / f"{index.name}.spool"
        self._packer: Packer | None = None
        self._size = sum(pages for _, pages in index.spooled) * PAGE
        with on_node(sections.directory):
            disk = os.statvfs(sections.directory)
            self._fd = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600)
        self._limit = self._size + (disk.f_bavail * disk.f_frsize - _RESERVE) // 2 if wait else 0

    def put(self, number: int, data: bytearray) -> None:
        if not self._packer and self._size + len(data) <= self._limit:
            # Other checkpoints may have taken the room since.
            with contextlib.suppress(OSError):
                if os.pwrite(self._fd, data, self._size) == len(data):
                    self._size += len(data)
                    self._index.spooled.append((number, len(data) // PAGE))
                    worker.pulse()
                    return
        self.drain().put(number, data)

    def drain(self) -> Packer:
        """From here on every frame goes to the store."""
        if not self._packer:
            self._packer, offset = self._sections.packer(self._index), 0
            for number, pages in self._index.spooled:
                with on_node(self._path.parent):
                    if len(data := os.pread(self._fd, pages * PAGE, offset)) != pages * PAGE:
                        raise CheckpointError(f"{self._path} was cut short")
                self._packer.put(number, data)
                offset += len(data)
            self._index.spooled.clear()
        return self._packer

    def close(self) -> None:
        if self._packer:
            self._packer.finish()
        os.close(self._fd)


@contextlib.contextmanager
def on_node(directory: Path) -> Iterator[None]:
    """Keeps the store from being blamed for the node's disk."""
    try:
        yield
    except OSError as error:
        raise CheckpointError(
            f"{directory} cannot be used: {error.strerror}", reason=reason_of(error)
        ) from None
