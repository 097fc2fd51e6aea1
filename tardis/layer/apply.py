"""Applying an archive to a tree through its merged root, and undoing that.

In the undo directory, `<name>.tar.zst` and `<name>.json` hold the tree as it was, `<name>.incoming.json`
says which names apply may change, and the suffix of one small record says how far things got:
`.changing`, `.applied` or `.undone`. It moves on by rename, which a full disk allows.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from tardis import files, libc
from tardis.layer import member as members
from tardis.layer import scan, views
from tardis.layer.archive import described, pack
from tardis.layer.failure import explained
from tardis.layer.listing import ROOT, Changes, Listing, archive_path, read_listing, write_listing
from tardis.layer.overlay import Overlay
from tardis.layer.rewind import reach, rewind
from tardis.layer.tree import Tree
from tardis.layer.unpack import check_size, unpack

RECORD_VERSION = 1


def apply(
    tree: Overlay | Path,
    directory: Path,
    name: str,
    undo_dir: Path,
    *,
    exact: bool = False,
    keep: Callable[[Tree, bytes], bool] | None = None,
    confirm: Callable[[], object] = lambda: None,
) -> None:
    """Put the archive `name` of `directory` into `tree`. After a failure, call `undo`.

    What the layer already has stays, unless the archive replaces or removes it. With `exact` it goes, and
    the tree ends up as the image and the archive alone.

    For a plain directory, `keep` picks the files of the archive for which the tree's own are to stay, and
    the undo directory then gets only what changes. `confirm` is called before each change, and may raise.
    """
    changing, applied, undone = _records(undo_dir, name)
    with explained(f"cannot restore {described(tree)}"), contextlib.ExitStack() as stack:
        if changing.exists():  # An earlier call was cut off, and only its files know the tree from before.
            undo(tree, name, undo_dir)
        applied.unlink(missing_ok=True)
        undone.unlink(missing_ok=True)
        incoming = read_listing(directory, name)
        archive = stack.enter_context(files.open_regular(archive_path(directory, name, incoming))).fileno()
        check_size(archive, incoming)
        merged = stack.enter_context(views.merged(tree))
        image = None
        if isinstance(tree, Overlay):
            try:
                image = stack.enter_context(views.image(tree))
            except OSError:
                if exact:
                    raise

        files.make_private_directory(undo_dir)
        kept = {path for path in incoming.files if keep and keep(merged, path)}
        coming = incoming
        if kept:  # Only the names in this listing are ever read.
            coming = replace(incoming, files=_without(incoming, kept), sockets=(), parts=incoming.parts[:1])
        if keep and not exact:
            present = scan.in_the_way(merged, coming, Changes((), (), (ROOT,), ()))
        else:
            present = scan.changes(tree, merged)
        before = pack(merged, replace(present, files=_without(present, kept)), undo_dir, name)
        covered = isinstance(tree, Overlay) and image is None
        if covered:  # Undo will have no image to copy from.
            pack(merged, scan.in_the_way(merged, incoming, before), undo_dir, f"{name}.covered")
        write_listing(coming, undo_dir, f"{name}.incoming")
        confirm()
        files.write_json(changing, {"version": RECORD_VERSION, "exact": exact, "covered": covered})

        from_image = rewind(merged, image, [before], incoming) if exact else []
        _clear_the_way(merged, incoming)
        unpack(
            merged, archive, incoming, _confirmed(lambda path: path not in kept, confirm) if keep else None
        )
        _copy_attributes(image, merged, from_image)
        _advance(changing, applied)


def undo(
    tree: Overlay | Path, name: str, undo_dir: Path, confirm: Callable[[], object] = lambda: None
) -> None:
    """Give back what `apply` changed, however far it got. Once that is done, further calls do nothing."""
    changing, applied, undone = _records(undo_dir, name)
    with explained(f"cannot roll back {described(tree)}"), contextlib.ExitStack() as stack:
        if applied.exists():
            _advance(applied, changing)
        elif not changing.exists():
            return
        record = files.read_json(changing)
        if record.get("version") != RECORD_VERSION:
            raise ValueError(f"{changing} was written by another version of Tardis")
        source = f"{name}.covered" if record.get("covered") else name
        before, incoming = read_listing(undo_dir, source), read_listing(undo_dir, f"{name}.incoming")
        archive = stack.enter_context(files.open_regular(archive_path(undo_dir, source))).fileno()
        check_size(archive, before)
        merged = stack.enter_context(views.merged(tree))
        image = None
        if isinstance(tree, Overlay) and not record.get("covered"):
            image = stack.enter_context(views.image(tree))

        scope = [incoming, before] if record.get("exact") else [incoming]
        confirm()
        from_image = rewind(merged, image, scope, before)
        unpack(merged, archive, before, _confirmed(reach(scope), confirm))
        _copy_attributes(image, merged, from_image)
        if record.get("exact"):  # These are a job's own files, and the caller may now drop their copy.
            libc.sync_file_system(merged.root)
        _advance(changing, undone)


def _without(changes: Changes, kept: set[bytes]) -> tuple[bytes, ...]:
    return tuple(path for path in changes.files if path not in kept) if kept else changes.files


def _confirmed(wanted: Callable[[bytes], bool], confirm: Callable[[], object]) -> Callable[[bytes], bool]:
    def check(path: bytes) -> bool:
        confirm()
        return wanted(path)

    return check


def _clear_the_way(merged: Tree, incoming: Listing) -> None:
    """Make the archive's directories, and take out what it removes."""
    for path in incoming.directories[1:]:
        merged.make_directory(path)
    for path in incoming.removed:
        merged.remove(path)
    # A replaced directory is emptied and not removed, since something may be mounted in it.
    if pending := list(incoming.replaced):
        staying = {*incoming.directories, *incoming.files}
        while pending:
            for path, is_directory in merged.entries(pending.pop()):
                if path not in staying:
                    merged.remove(path)
                elif is_directory:
                    pending.append(path)


def _copy_attributes(image: Tree | None, merged: Tree, directories: list[bytes]) -> None:
    if image:
        for path in reversed(directories):
            members.copy(image, merged, path, {})


def _records(undo_dir: Path, name: str) -> tuple[Path, Path, Path]:
    return undo_dir / f"{name}.changing", undo_dir / f"{name}.applied", undo_dir / f"{name}.undone"


def _advance(record: Path, to: Path) -> None:
    os.replace(record, to)
    files.sync(to.parent)
