"""Applying an archive to a tree through its merged root, in such a way that `undo` can take it back."""

from __future__ import annotations

import contextlib
import stat
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from pathlib import Path

from tardis import files
from tardis.errors import LayerError, Reason
from tardis.layer import arriving, inner, leases, rollback, scan, views
from tardis.layer import member as members
from tardis.layer.archive import pack
from tardis.layer.aside import Aside
from tardis.layer.failure import explained, writing_to
from tardis.layer.listing import Changes, Listing, ancestors, archive_path, read_listing, write_listing
from tardis.layer.overlay import Overlay
from tardis.layer.rewind import reach, rewind
from tardis.layer.rollback import Confirm, Stages
from tardis.layer.tree import Tree
from tardis.layer.unpack import check_size, unpack
from tardis.layer.views import described

# Up to this many bytes of files are rather copied to the node, where the tree's other users see nothing.
NODES_SHARE = 16 << 20
# Given the tree, what it has and what is coming, picks the names that stay as they are, even if absent.
Keep = Callable[[Tree, Changes, Listing], Collection[bytes]]


def apply(
    tree: Overlay | Path,
    directory: Path,
    name: str,
    undo_dir: Path,
    *,
    exact: bool = False,
    keep: Keep | None = None,
    confirm: Confirm = lambda: None,
    will_settle: bool = False,
) -> None:
    """Put the archive `name` of `directory` into `tree`. After a failure, call `undo`.

    What the layer already has stays, unless the archive replaces or removes it. With `exact` it goes, and
    the tree ends up as the image and the archive alone. `confirm` comes before each change, and may raise.

    What is taken out goes to `undo_dir`. If the caller `will_settle` before anything runs in the tree,
    it may be kept inside the tree instead, where it needs next to no room.
    """
    with explained(f"cannot restore {described(tree)}"), contextlib.ExitStack() as stack:
        rollback.recover(tree, confirm)
        if (stages := Stages.of(undo_dir, name)).is_midway:
            # An earlier call was cut off, and only its files know the tree from before.
            rollback.roll_back(tree, name, undo_dir, confirm)
        stages.applied.unlink(missing_ok=True)
        stages.undone.unlink(missing_ok=True)
        incoming = read_listing(directory, name)
        archive = stack.enter_context(
            files.open_regular(path := archive_path(directory, name, incoming))
        ).fileno()
        check_size(archive, incoming)
        merged = stack.enter_context(views.merged(tree))
        image = None
        if isinstance(tree, Overlay):
            try:
                image = stack.enter_context(views.image(tree))
            except OSError:
                if exact:
                    raise
        work = _Applying(tree, merged, image, archive, incoming, exact, confirm)
        work.await_bytes = partial(arriving.await_bytes, path) if arriving.is_arriving(path) else None
        work.survey(keep)
        ways = [lambda: work.on_node(undo_dir, name)]
        if will_settle and work.may_use_tree():
            ways.insert(work.size <= NODES_SHARE, work.in_tree)
        try:
            ways[0]()
        except LayerError as first:
            # Where the tree itself was full with nothing of ours in it, the other way is no better.
            if first.reason != Reason.DISK_FULL or len(ways) == 1 or stages.is_midway:
                raise
            rollback.recover(tree, confirm)
            work.survey(keep)
            try:
                ways[1]()
            except LayerError as second:
                second.message = f"{first.message}, and {second.message}"
                raise


class _Applying:
    def __init__(
        self,
        tree: Overlay | Path,
        merged: Tree,
        image: Tree | None,
        archive: int,
        incoming: Listing,
        exact: bool,
        confirm: Confirm,
    ) -> None:
        self._tree, self._merged, self._image, self._confirm = tree, merged, image, confirm
        self._archive, self._incoming, self._exact = archive, incoming, exact
        self.await_bytes: Callable[[int], None] | None = None

    def survey(self, keep: Keep | None) -> None:
        self._present = present = scan.changes(self._tree, self._merged)
        chosen = set(keep(self._merged, present, self._incoming) if keep else ())
        # Nothing can stay where the archive has a name of the other kind, or below that.
        new_files, new_directories = set(self._incoming.files), set(self._incoming.directories)
        clashing = new_files.intersection(present.directories) | new_directories.intersection(present.files)
        if clashing:
            chosen = {path for path in chosen if clashing.isdisjoint({path, *ancestors([path])})}
        self._kept = chosen.intersection(present.files) | (chosen & new_files)
        self._kept_directories = (chosen - self._kept) | ancestors(chosen)
        reached = reach([self._incoming])
        going = (path for path in present.files if path not in chosen and (self._exact or reached(path)))
        self._going, self._mendable, self.size = list[bytes](), set[bytes](), 0
        for path in going:
            if found := self._merged.lstat(path):
                self.size += found.st_size
                if not members.is_stub(found):
                    self._going.append(path)
                # With another name it may be somebody else's file too.
                is_plain = stat.S_ISREG(found.st_mode) and found.st_nlink == 1
                if path in new_files and is_plain and not leases.is_held(found):
                    self._mendable.add(path)

    def may_use_tree(self) -> bool:
        names = self._incoming.directories, self._incoming.files, self._incoming.removed
        is_taken = self._merged.lstat(inner.PATH) or any(inner.PATH in each for each in names)
        return bool(self._going) and not is_taken

    def on_node(self, undo_dir: Path, name: str) -> None:
        with writing_to(undo_dir):
            files.make_private_directory(undo_dir)
        try:
            with explained(f"cannot restore {described(self._tree)}"):
                self._run(undo_dir, name, moves=False)
        except LayerError:
            if not Stages.of(undo_dir, name).is_midway:
                for path in undo_dir.glob(f"{name}.*"):
                    files.remove_tree(path)
            raise

    def in_tree(self) -> None:
        self._confirm()
        with writing_to(shown := described(self._tree)):
            inner.make(self._merged)
        with inner.opened(self._merged, shown) as place, explained(f"cannot restore {shown}"):
            if not place:
                raise ValueError(f"{inner.NAME} was replaced as soon as it was made")
            self._run(place, inner.TREE, moves=True)

    def _run(self, place: Path, name: str, *, moves: bool) -> None:
        merged, incoming, stages = self._merged, self._incoming, Stages.of(place, name)
        (aside := Aside(place, name, self._confirm)).begin()
        if self._mendable:
            wanted = rollback.confirmed(self._mendable.__contains__, self._confirm)
            unpack(merged, self._archive, incoming, wanted, write=aside.examine, await_bytes=self.await_bytes)
        kept = self._kept | aside.alike
        spared = kept.union(aside.mended)
        moved = [path for path in self._going if path not in spared] if moves else []
        before = self._pack_the_rest(place, name, aside, spared, moved if moves else None)
        aside.commit(moved, kept if incoming.replaced or before.replaced else ())
        # Only the names in this listing are ever read.
        changed = _without(incoming.files, spared)
        coming = replace(incoming, files=changed, sockets=(), parts=incoming.parts[:1])
        stage = {"version": rollback.VERSION, "exact": self._exact, "covered": self._is_covered}
        with writing_to(place):
            write_listing(coming, place, f"{name}.incoming")
            self._confirm()
            files.write_json(stages.moving if aside else stages.changing, stage)
        if aside:
            aside.take_out(merged)
            rollback.advance(stages.moving, stages.changing)

        goal = replace(incoming, directories=tuple(sorted({*incoming.directories, *self._kept_directories})))
        from_image = rewind(merged, self._image, [before], goal, spared) if self._exact else []
        _clear_the_way(merged, incoming)
        wanted = rollback.confirmed(lambda path: path not in kept, self._confirm)
        unpack(
            merged,
            self._archive,
            incoming,
            wanted,
            write=aside.write,
            spared=kept,
            await_bytes=self.await_bytes,
        )
        rollback.copy_attributes(self._image, merged, from_image)
        rollback.advance(stages.changing, stages.applied)

    @property
    def _is_covered(self) -> bool:
        """Whether undo will have no image to copy from."""
        return isinstance(self._tree, Overlay) and self._image is None

    def _pack_the_rest(
        self, place: Path, name: str, aside: Aside, spared: set[bytes], moved: list[bytes] | None
    ) -> Listing:
        present = self._present
        if moved is None:
            left_out = spared - aside.whole
        else:  # That leaves the directories, and the empty files that may be mount points.
            reached = reach([self._incoming])
            left_out = {*spared, *moved, *(p for p in present.files if not (self._exact or reached(p)))}
        removed = (*present.removed, *(moved or ()))
        rest = replace(present, files=_without(present.files, left_out), removed=removed)
        before = pack(self._merged, rest, place, name)
        if self._is_covered:
            both = scan.in_the_way(self._merged, self._incoming, before)
            pack(self._merged, replace(both, files=_without(both.files, left_out)), place, f"{name}.covered")
        return before


def _without(paths: tuple[bytes, ...], others: set[bytes]) -> tuple[bytes, ...]:
    return tuple(path for path in paths if path not in others) if others else paths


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
