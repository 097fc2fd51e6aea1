"""Undoing `apply`, however far it got.

In an undo directory, `<name>.tar.zst` and `<name>.json` hold the tree as it was, but for what `aside` has.
`<name>.incoming.json` says which names apply may change. The suffix of one small record says how far things
got: `.moving`, `.changing`, `.applied` or `.undone`. It moves on by rename, which a full disk allows.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from tardis import files
from tardis.layer import inner, views
from tardis.layer import member as members
from tardis.layer.archive import described
from tardis.layer.aside import Aside
from tardis.layer.failure import explained
from tardis.layer.listing import archive_path, read_listing
from tardis.layer.overlay import Overlay
from tardis.layer.rewind import reach, rewind
from tardis.layer.tree import Tree
from tardis.layer.unpack import check_size, unpack
from tardis.linux import libc

RECORD_VERSION = 1
Confirm = Callable[[], object]


class Records(NamedTuple):
    moving: Path
    changing: Path
    applied: Path
    undone: Path

    @classmethod
    def of(cls, place: Path, name: str) -> Records:
        return cls(*(place / f"{name}.{stage}" for stage in cls._fields))

    @property
    def is_midway(self) -> bool:
        return self.moving.exists() or self.changing.exists()


def undo(tree: Overlay | Path, name: str, undo_dir: Path, confirm: Confirm = lambda: None) -> None:
    """Give back what `apply` changed. Once that is done, or after `settle`, further calls do nothing."""
    recover(tree, confirm)
    records = Records.of(undo_dir, name)
    if records.is_midway or records.applied.exists():
        with explained(f"cannot roll back {described(tree)}"), views.merged(tree) as merged:
            _undo(tree, merged, undo_dir, name, confirm)


def recover(tree: Overlay | Path, confirm: Confirm = lambda: None) -> None:
    """Undo an `apply` whose undo directory is inside the tree, whichever node it ran on."""
    if inner.is_in(views.root_of(tree)):
        with (
            explained(f"cannot roll back {described(tree)}"),
            views.merged(tree) as merged,
            inner.opened(merged, described(tree)) as place,
        ):
            if place:
                confirm()
                _undo(tree, merged, place, inner.TREE, confirm)
                inner.remove(merged, place)


def settle(tree: Overlay | Path) -> None:
    """Leave nothing of Tardis's in the tree. What was kept there for a rollback is gone afterwards."""
    if inner.is_in(views.root_of(tree)):
        with (
            explained(f"cannot tidy {described(tree)}"),
            views.merged(tree) as merged,
            inner.opened(merged, described(tree)) as place,
        ):
            if place:
                inner.remove(merged, place)


def _undo(tree: Overlay | Path, merged: Tree, place: Path, name: str, confirm: Confirm) -> None:
    records = Records.of(place, name)
    if records.applied.exists():
        advance(records.applied, records.changing)
    if not records.is_midway:
        return
    record = files.read_json(records.moving if records.moving.exists() else records.changing)
    if record.get("version") != RECORD_VERSION:
        raise ValueError(f"{place} was written by another version of Tardis")
    source = f"{name}.covered" if record.get("covered") else name
    before, incoming = read_listing(place, source), read_listing(place, f"{name}.incoming")
    scope = [incoming, before] if record.get("exact") else [incoming]
    aside, reached = Aside(place, name, confirm).load(), reach(scope)
    spared = {*aside.spared, *aside.mended}
    with contextlib.ExitStack() as stack:
        archive = stack.enter_context(files.open_regular(archive_path(place, source))).fileno()
        check_size(archive, before)
        confirm()
        if records.changing.exists():
            image = None
            if isinstance(tree, Overlay) and not record.get("covered"):
                image = stack.enter_context(views.image(tree))
            from_image = rewind(merged, image, scope, before, spared)
            unpack(merged, archive, before, confirmed(lambda p: reached(p) and p not in spared, confirm))
            copy_attributes(image, merged, from_image)
            if aside or record.get("exact"):  # These are a job's own files, and their copy may now go.
                libc.sync_file_system(merged.root)
            advance(records.changing, records.moving)
        if aside:
            aside.put_back(merged)
            directories = set(before.directories)
            unpack(merged, archive, before, lambda path: path in directories and reached(path))
            libc.sync_file_system(merged.root)
    advance(records.moving, records.undone)


def confirmed(wanted: Callable[[bytes], bool], confirm: Confirm) -> Callable[[bytes], bool]:
    def check(path: bytes) -> bool:
        confirm()
        return wanted(path)

    return check


def copy_attributes(image: Tree | None, merged: Tree, directories: Iterable[bytes]) -> None:
    if image:
        for path in reversed(list(directories)):
            members.copy(image, merged, path, {})


def advance(record: Path, to: Path) -> None:
    os.replace(record, to)
    files.sync(to.parent)
