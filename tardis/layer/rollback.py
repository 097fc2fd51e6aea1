"""Rolling `apply` back, however far it got.

In an undo directory, `<name>.tar.zst` and `<name>.json` hold the tree as it was, but for what `aside` has.
`<name>.incoming.json` says which names apply may change. The suffix of one small file says how far things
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
from tardis.layer.aside import Aside
from tardis.layer.failure import explained
from tardis.layer.listing import archive_path, read_listing
from tardis.layer.overlay import Overlay
from tardis.layer.rewind import reach, rewind
from tardis.layer.tree import Tree
from tardis.layer.unpack import check_size, unpack
from tardis.layer.views import described
from tardis.linux import libc

VERSION = 1
Confirm = Callable[[], object]


class Stages(NamedTuple):
    moving: Path
    changing: Path
    applied: Path
    undone: Path

    @classmethod
    def of(cls, place: Path, name: str) -> Stages:
        return cls(*(place / f"{name}.{stage}" for stage in cls._fields))

    @property
    def is_midway(self) -> bool:
        return self.moving.exists() or self.changing.exists()


def roll_back(tree: Overlay | Path, name: str, undo_dir: Path, confirm: Confirm = lambda: None) -> None:
    """Give back what `apply` changed. After that, or after `inner.settle`, further calls do nothing."""
    recover(tree, confirm)
    stages = Stages.of(undo_dir, name)
    if stages.is_midway or stages.applied.exists():
        with explained(f"cannot roll back {described(tree)}"), views.merged(tree) as merged:
            _roll_back(tree, merged, undo_dir, name, confirm)


def recover(tree: Overlay | Path, confirm: Confirm = lambda: None) -> None:
    """Roll back an `apply` whose undo directory is inside the tree, whichever node it ran on."""
    with inner.left_in(tree, "cannot roll back") as (merged, place):
        if merged and place:
            confirm()
            _roll_back(tree, merged, place, inner.TREE, confirm)
            inner.remove(merged, place)


def _roll_back(tree: Overlay | Path, merged: Tree, place: Path, name: str, confirm: Confirm) -> None:
    stages = Stages.of(place, name)
    if stages.applied.exists():
        advance(stages.applied, stages.changing)
    if not stages.is_midway:
        return
    stage = files.read_json(stages.moving if stages.moving.exists() else stages.changing)
    if stage.get("version") != VERSION:
        raise ValueError(f"{place} was written by another version of Tardis")
    source = f"{name}.covered" if stage.get("covered") else name
    before, incoming = read_listing(place, source), read_listing(place, f"{name}.incoming")
    scope = [incoming, before] if stage.get("exact") else [incoming]
    aside, reached = Aside(place, name, confirm).load(), reach(scope)
    spared = {*aside.spared, *aside.mended}
    with contextlib.ExitStack() as stack:
        archive = stack.enter_context(files.open_regular(archive_path(place, source))).fileno()
        check_size(archive, before)
        confirm()
        if stages.changing.exists():
            image = None
            if isinstance(tree, Overlay) and not stage.get("covered"):
                image = stack.enter_context(views.image(tree))
            from_image = rewind(merged, image, scope, before, spared)
            unpack(merged, archive, before, confirmed(lambda p: reached(p) and p not in spared, confirm))
            copy_attributes(image, merged, from_image)
            if aside or stage.get("exact"):  # These are a job's own files, and their copy may now go.
                libc.sync_file_system(merged.root)
            advance(stages.changing, stages.moving)
        if aside:
            aside.put_back(merged)
            directories = set(before.directories)
            unpack(merged, archive, before, lambda path: path in directories and reached(path))
            libc.sync_file_system(merged.root)
    advance(stages.moving, stages.undone)


def confirmed(wanted: Callable[[bytes], bool], confirm: Confirm) -> Callable[[bytes], bool]:
    def check(path: bytes) -> bool:
        confirm()
        return wanted(path)

    return check


def copy_attributes(image: Tree | None, merged: Tree, directories: Iterable[bytes]) -> None:
    if image:
        for path in reversed(list(directories)):
            members.copy(image, merged, path, {})


def advance(stage: Path, to: Path) -> None:
    os.replace(stage, to)
    files.sync(to.parent)
