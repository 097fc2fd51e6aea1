"""An undo directory inside the tree itself. A rename reaches it, and so does any node that has the tree.

It lasts only while a restore is under way. Whoever finds one finishes the rollback before the job starts.
"""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Iterator
from pathlib import Path

from tardis import files
from tardis.errors import LayerError
from tardis.layer import views
from tardis.layer.failure import explained
from tardis.layer.overlay import Overlay
from tardis.layer.tree import Tree, by_descriptor, xattr_names

NAME = ".tardis-undo"
PATH = f"./{NAME}".encode()
# What the tree is called in there, whatever its name in a checkpoint.
TREE = "tree"
# No job can set this. It outlasts the change of group and mode that the kubelet makes for an fsGroup.
_SEAL = b"trusted.tardis.undo"


def is_in(root: Path) -> bool:
    return os.path.lexists(root / NAME)


def make(merged: Tree) -> None:
    with _same_time(merged):
        os.mkdir(NAME, 0o700, dir_fd=merged.root)
    with contextlib.suppress(OSError):
        os.setxattr(b"%s/%s" % (by_descriptor(merged.root), PATH), _SEAL, b"", follow_symlinks=False)
    files.sync(Path(f"/proc/self/fd/{merged.root}"))


def remove(merged: Tree, place: Path) -> None:
    # The stages go first: with one of them left, a later rollback would rely on files that are gone.
    for name in (f"{TREE}.{stage}" for stage in ("moving", "changing", "applied")):
        (place / name).unlink(missing_ok=True)
    files.sync(place)
    with _same_time(merged):
        merged.remove(PATH)


@contextlib.contextmanager
def opened(merged: Tree, shown_as: str) -> Iterator[Path | None]:
    """A path to it that nobody can redirect. None if there is none, or if it is not Tardis that made it."""
    found = merged.lstat(PATH)
    if not (found and stat.S_ISDIR(found.st_mode)):
        yield None
        return
    fd = os.open(NAME, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=merged.root)
    try:
        yield Path(f"/proc/self/fd/{fd}") if _is_ours(fd) else None
    except LayerError as error:
        error.message = error.message.replace(f"/proc/self/fd/{fd}", shown_as)
        raise
    finally:
        os.close(fd)


@contextlib.contextmanager
def left_in(tree: Overlay | Path, failure: str) -> Iterator[tuple[Tree | None, Path | None]]:
    """The opened tree and what `opened` gives, if the tree has one. An error's text starts with `failure`."""
    if not is_in(views.root_of(tree)):
        yield None, None
        return
    shown_as = views.described(tree)
    with explained(f"{failure} {shown_as}"), views.merged(tree) as merged, opened(merged, shown_as) as place:
        yield merged, place


def settle(tree: Overlay | Path) -> None:
    """Leave nothing of Tardis's in the tree. What was kept there for a rollback is gone afterwards."""
    with left_in(tree, "cannot tidy") as (merged, place):
        if merged and place:
            remove(merged, place)


def _is_ours(fd: int) -> bool:
    if _SEAL in xattr_names(fd):
        return True
    if (found := os.fstat(fd)).st_uid == os.geteuid():
        return not found.st_mode & 0o022
    # A network file system may give root's files to another user. One more of them shows to whom.
    with contextlib.suppress(OSError):
        os.mkdir(probe := os.urandom(8).hex(), 0o700, dir_fd=fd)
        owner = os.lstat(probe, dir_fd=fd).st_uid
        os.rmdir(probe, dir_fd=fd)
        return owner == found.st_uid
    return False


@contextlib.contextmanager
def _same_time(merged: Tree) -> Iterator[None]:
    before = os.fstat(merged.root)
    yield
    with contextlib.suppress(PermissionError):
        os.utime(merged.root, ns=(before.st_atime_ns, before.st_mtime_ns))
