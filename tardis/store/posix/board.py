"""A group's board in a directory. A hard link gives a finished file its name, and fails if that is taken."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Collection
from pathlib import Path

from tardis import files
from tardis.store.board import MAX_SIZE, Board
from tardis.store.deadline import with_deadline
from tardis.store.model import Location
from tardis.store.posix.absence import names_in

GROUPS = ".groups"


class PosixBoard(Board):
    @property
    def location(self) -> Location:
        namespace, name = map(files.encode_name, (self.namespace, self.name))
        return Location(self.base.directory / namespace / GROUPS / name)

    @with_deadline
    def names(self) -> list[str]:
        return names_in(self._revalidated())

    @with_deadline
    def read(self, name: str) -> bytes | None:
        with contextlib.suppress(FileNotFoundError), files.open_regular(self._revalidated() / name) as file:
            return file.read(MAX_SIZE)
        return None

    @with_deadline
    def create(self, name: str, data: bytes) -> None:
        # Not with its parents: a store that has gone must stay gone.
        for each in (directory := self._revalidated()).parent, directory:
            each.mkdir(0o700, exist_ok=True)
        files.write_atomic(draft := directory / f"draft-{os.urandom(8).hex()}", data)
        try:
            with contextlib.suppress(FileExistsError):
                os.link(draft, directory / name)
                files.sync(directory)
        finally:
            draft.unlink(missing_ok=True)

    @with_deadline
    def remove(self, names: Collection[str]) -> None:
        for name in names:
            (self.location.directory / name).unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self.location.directory.rmdir()

    def _revalidated(self) -> Path:
        directory = self.location.directory
        files.revalidate(directory.parent.parent, directory.parent, directory)
        return directory


def boards_in(base: Path) -> list[tuple[str, str]]:
    """The namespace and the name of each."""
    pairs = ((space, name) for space in names_in(base) for name in names_in(base / space / GROUPS))
    return [(files.decode_name(space), files.decode_name(name)) for space, name in pairs]
