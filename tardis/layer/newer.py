"""The files that `apply` has taken out of a tree, for the store to keep."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tardis.layer import inner, views
from tardis.layer.aside import Aside
from tardis.layer.failure import explained
from tardis.layer.listing import ROOT, Changes, ancestors, archive_path, listing_path, read_listing
from tardis.layer.overlay import Overlay
from tardis.layer.tree import Tree
from tardis.layer.views import described


class Newer(NamedTuple):
    """An archive that has yet to be made. It goes straight to the store, and so needs no room here."""

    name: str
    # The name of each member in `directory`, which is below the root of `tree`.
    members: dict[bytes, str]
    tree: Overlay | Path
    directory: bytes

    @contextlib.contextmanager
    def opened(self) -> Iterator[tuple[Tree, Changes]]:
        with (
            explained(f"cannot read the newer files in {described(self.tree)}"),
            views.merged(self.tree) as merged,
            contextlib.closing(_Renamed(merged.directory(self.directory), self.members)) as renamed,
        ):
            directories = sorted({ROOT, *ancestors(self.members)})
            yield renamed, Changes((), (), tuple(directories), tuple(self.members))


class _Renamed(Tree):
    def __init__(self, root: int, members: dict[bytes, str]) -> None:
        super().__init__(root)
        self._members = members

    def at(self, path: bytes) -> tuple[int, bytes]:
        return self.root, os.fsencode(self._members.get(path, "."))


def of(tree: Overlay | Path, name: str, undo_dir: Path) -> list[Path | Newer]:
    """`<name>.tar.zst` has whole files, and `<name>.parts.tar.zst` the stretches of large ones."""
    with inner.left_in(tree, "cannot read the newer files in") as (_, place):
        if place:
            whole, parts = (aside := Aside(place, inner.TREE, lambda: None).load()).names()
            where = tree, b"%s/%s" % (inner.PATH, aside.directory.name.encode())
            both = Newer(name, whole, *where), Newer(f"{name}.parts", parts, *where)
            return [each for each in both if each.members]
    found: list[Path | Newer] = []
    with explained(f"cannot read the newer files in {described(tree)}"):
        if listing_path(undo_dir, name).exists() and read_listing(undo_dir, name).files:
            found += archive_path(undo_dir, name), listing_path(undo_dir, name)
        if parts := (aside := Aside(undo_dir, name, lambda: None).load()).names()[1]:
            found.append(Newer(f"{name}.parts", parts, aside.directory, ROOT))
    return found
