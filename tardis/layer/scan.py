"""Finding which names a tree has changed. Their content is always read through the merged root.

A directory that goes while the tree is walked is left out: `moving` says who does that.
"""

from __future__ import annotations

import contextlib
import os
import stat
from pathlib import Path

from tardis.layer import views
from tardis.layer.listing import ROOT, Changes, check_count, check_path
from tardis.layer.overlay import Overlay
from tardis.layer.tree import GONE, Tree, by_descriptor, xattr_names

# An opaque directory hides the image's, and a redirected one shows another. Where `user.overlay.*` is
# only a job's own xattr, the directory is archived whole for nothing, and no harm is done.
_REPLACED = {
    b"%s.overlay.%s" % (space, key) for space in (b"trusted", b"user") for key in (b"opaque", b"redirect")
}


def changes(tree: Overlay | Path, merged: Tree) -> Changes:
    removed: list[bytes] = []
    replaced: list[bytes] = []
    directories: list[bytes] = []
    files: list[bytes] = []
    if not isinstance(tree, Overlay):
        _add_whole(merged, ROOT, directories, files)
        return Changes((), (), tuple(directories), tuple(files))
    with views.upper(tree) as upper:
        pending = [ROOT]
        while pending:
            check_path(path := pending.pop())
            try:
                fd = upper.directory(path)
            except GONE:
                continue
            if path != ROOT and not _REPLACED.isdisjoint(xattr_names(fd)):
                replaced.append(path)
                _add_whole(merged, path, directories, files)
                continue
            directories.append(path)
            prefix = path + b"/"
            with os.scandir(by_descriptor(fd)) as entries:
                for entry in entries:
                    if entry.is_dir(follow_symlinks=False):
                        pending.append(prefix + entry.name)
                    else:
                        (removed if _is_whiteout(entry) else files).append(prefix + entry.name)
            check_count(len(removed) + len(directories) + len(files))
    return Changes(tuple(removed), tuple(replaced), tuple(directories), tuple(files))


def in_the_way(merged: Tree, incoming: Changes, layer: Changes) -> Changes:
    """`layer`, and everything of the image that `incoming` would replace or remove."""
    directories, files = list(layer.directories), list(layer.files)
    kept = set(incoming.directories).difference(incoming.replaced)
    for path in incoming.directories + incoming.files + incoming.removed:
        if not (found := merged.lstat(path)):
            continue
        if not stat.S_ISDIR(found.st_mode):
            files.append(path)
        elif path in kept:
            directories.append(path)
        else:
            _add_whole(merged, path, directories, files)
    return Changes((), (), tuple(dict.fromkeys(directories)), tuple(dict.fromkeys(files)))


def _add_whole(tree: Tree, top: bytes, directories: list[bytes], files: list[bytes]) -> None:
    pending = [top]
    while pending:
        check_path(path := pending.pop())
        with contextlib.suppress(*GONE):
            for child, is_directory in tree.entries(path):
                (pending if is_directory else files).append(child)
            directories.append(path)
        check_count(len(directories) + len(files))


def _is_whiteout(entry: os.DirEntry[bytes]) -> bool:
    if entry.is_file(follow_symlinks=False) or entry.is_symlink():
        return False
    try:
        found = entry.stat(follow_symlinks=False)
    except GONE:
        return False
    return stat.S_ISCHR(found.st_mode) and not found.st_rdev
