"""Deleted directories that the job still stands in or has open.

CRIU makes each anew under its old path, as `mkdir -p` does, and removes only the last name afterwards. It
would leave the parents behind, and take a directory that has that path by now for the deleted one.
"""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from tardis.carry import details
from tardis.carry.base import Repair
from tardis.carry.files import remaps
from tardis.carry.situation import Restoring, Saving
from tardis.errors import Reason, TardisError
from tardis.linux import worker
from tardis.records import stored

if TYPE_CHECKING:
    from collections.abc import Callable

    from tardis.layer.tree import Tree

T = TypeVar("T")
_DETAILS = "deleted-directories"


@stored("parents")
class Gone(NamedTuple):
    """The directories that CRIU will make and leave behind, each before those below it."""

    parents: tuple[str, ...]


class DeletedDirectories(Repair):
    def edit_images(self, saving: Saving) -> None:
        if found := _deleted(saving.images):
            paths, gone = in_root(saving.pid, lambda root: _survey(root, found), saving.deadline.left)
            remaps.rename(saving.images, paths)
            if gone:
                details.write(saving.images, _DETAILS, Gone(tuple(map(os.fsdecode, sorted(gone)))))


def remove_parents(restoring: Restoring, pid: int) -> None:
    """Once CRIU has removed the directories themselves."""

    def remove(root: Tree) -> None:
        for path in reversed(then.parents if then else ()):
            # On a volume somebody else may have made it again, and put files in it.
            with contextlib.suppress(OSError):
                directory, name = root.at(b"." + os.fsencode(path))
                os.rmdir(name, dir_fd=directory)

    if then := details.read(restoring.images, _DETAILS, Gone):
        in_root(pid, remove, restoring.node.store_timeout)


def in_root(pid: int, work: Callable[[Tree], T], patience: float) -> T:
    """Work on the container's files as it sees them, with a deadline since a volume may not answer."""
    from tardis.layer.tree import Tree

    late = TardisError("one of the container's volumes does not answer", reason=Reason.STORAGE_STALLED)
    return worker.bounded(lambda: work(Tree(os.open(f"/proc/{pid}/root", os.O_PATH))), max(patience, 1), late)


def _deleted(images: Path) -> list[remaps.Remap]:
    ghosts = (each for each in remaps.read(images) if each.kind == remaps.GHOST)
    return [each for each in ghosts if stat.S_ISDIR(remaps.ghost_mode(images, each.target))]


def _survey(root: Tree, found: list[remaps.Remap]) -> tuple[dict[int, bytes], set[bytes]]:
    """Other paths for those whose own is taken, and the parents that the rest have lost."""
    paths, gone = {}, set[bytes]()
    for each in found:
        above = [*_upwards(each.path)]
        home = next(
            path for path in above[1:] if (it := root.lstat(b"." + path)) and stat.S_ISDIR(it.st_mode)
        )
        is_taken = any(root.lstat(b"." + path) for path in above[: above.index(home)])
        if is_taken or any(
            other.target != each.target and _overlap(other.path, each.path) for other in found
        ):
            paths[each.id] = b"%s/%s.deleted-%x" % (home, os.path.basename(each.path)[:200], each.target)
        else:
            gone.update(above[1 : above.index(home)])
    return paths, gone


def _overlap(one: bytes, other: bytes) -> bool:
    return one in _upwards(other) or other in _upwards(one)


def _upwards(path: bytes) -> Iterator[bytes]:
    """The root comes last, as an empty path."""
    yield path
    while path:
        yield (path := path.rpartition(b"/")[0])
