"""Taking chosen names of a tree back to the image, ready for an archive to be unpacked over them."""

from __future__ import annotations

import os
import stat
from collections import defaultdict
from collections.abc import Callable, Container, Sequence

from tardis.layer import member as members
from tardis.layer.listing import ROOT, Changes, parent
from tardis.layer.tree import Tree


def reach(scope: Sequence[Changes]) -> Callable[[bytes], bool]:
    """Whether applying any of `scope` can have changed a path."""
    whole = _whole(scope)
    directories = {path for changes in scope for path in changes.directories}

    def reached(path: bytes) -> bool:
        if path in directories:
            return True
        while path and path not in whole:
            path = parent(path)
        return bool(path)

    return reached


def rewind(
    tree: Tree, image: Tree | None, scope: Sequence[Changes], goal: Changes, spared: Container[bytes]
) -> list[bytes]:
    """Make what `scope` reaches look like the image with `goal` on it, but for what `goal`'s archive holds.

    The files in `spared` are left alone. Returns the image's directories whose attributes are still to be
    copied. No decision rests on how far an earlier run got, so one that was cut off is simply repeated.
    """
    whole = _whole(scope)
    named = _by_parent([path for each in scope for path in each.directories[1:]] + list(whole))
    goal_children = _by_parent(goal.directories[1:])
    goal_files, goal_directories = set(goal.files), set(goal.directories)
    goal_removed, goal_replaced = set(goal.removed), set(goal.replaced)
    directories, from_image, copies = [], [], []

    # All removals come first: on a full disk they make the room that the rest needs.
    pending = [(ROOT, False, image)]
    while pending:
        directory, everything, below = pending.pop()
        paths = set(named.pop(directory, ()))
        if everything:
            paths.update(goal_children.get(directory, ()))
            for side in (tree, below):
                if side and _is_directory(side.lstat(directory)):
                    paths.update(path for path, _ in side.entries(directory))
        for path in (each for each in paths if each not in spared):
            present = tree.lstat(path)
            if path in goal_files:
                if present and not members.is_stub(present):
                    tree.remove(path)
                continue
            original = below.lstat(path) if below and path not in goal_removed else None
            if path in goal_directories or _is_directory(original):
                if not _is_directory(present):
                    directories.append(path)
                if path not in goal_directories:
                    from_image.append(path)
                shows = _is_directory(original) and path not in goal_replaced
                pending.append((path, everything or path in whole, below if shows else None))
            elif not (present and original and _identity(present) == _identity(original)):
                if present:
                    tree.remove(path)
                if original:
                    copies.append(path)

    for path in directories:
        tree.make_directory(path)
    if image:
        inodes: members.Inodes = {}
        for path in copies:
            members.copy(image, tree, path, inodes)
    return from_image


def _whole(scope: Sequence[Changes]) -> set[bytes]:
    """The paths that are changed together with everything below them."""
    return {path for changes in scope for path in changes.removed + changes.replaced + changes.files}


def _by_parent(paths: Sequence[bytes]) -> dict[bytes, list[bytes]]:
    children = defaultdict(list)
    for path in paths:
        children[parent(path)].append(path)
    return children


def _is_directory(found: os.stat_result | None) -> bool:
    return found is not None and stat.S_ISDIR(found.st_mode)


def _identity(found: os.stat_result) -> tuple[int, ...]:
    """Equal for the image's own file. A copy in the writable layer keeps the inode number, not the ctime."""
    return found.st_ino, found.st_ctime_ns, found.st_mtime_ns, found.st_size, found.st_mode
