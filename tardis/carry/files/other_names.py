"""Open files on a volume that have lost the name that they were opened by, and have another.

CRIU's own link to such a file is good for one restore at most, and the volume's other users would see it.
So the images get the file's other name. A file that only NFS still names, since it is open, becomes a ghost.
"""

from __future__ import annotations

import collections
import contextlib
import os
import re
import stat
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

from tardis.bundle import binds
from tardis.carry import blame
from tardis.carry.base import Check, Repair
from tardis.carry.files import remaps
from tardis.carry.files.deleted_directories import in_root
from tardis.carry.situation import Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.linux import worker
from tardis.linux.file_systems import NFS_NAME

if TYPE_CHECKING:
    from tardis.layer.tree import Tree

_NFS_NAME = re.compile(NFS_NAME.encode())
_NOT_THE_JOBS = re.compile(rb"link_remap\.\d+|\.tardis-.*|" + _NFS_NAME.pattern)
# The job is frozen while the name is looked for.
_MOST_NAMES = 100_000
# CRIU counts its own ghosts from 1.
_FIRST_GHOST = 1 << 24


class OtherNames(Check, Repair):
    def inspect(self, saving: Saving) -> Iterator[Finding]:
        for held in saving.survey.descriptors:
            bind = saving.bind_of(held) if held.is_deleted else None
            if not bind or bind.role == binds.Role.PROVIDED or saving.is_made_anew(held):
                continue
            if (found := os.stat(held.link)).st_nlink and stat.S_ISREG(found.st_mode):
                near, top = (os.fsencode(f".{each}") for each in (held.target, bind.destination))
                if not in_root(saving.pid, partial(_search, near, top, found), saving.deadline.left):
                    message = (
                        "{} is open, and no other name of it was found: a timed checkpoint is not restored"
                    )
                    remedy = "Open the file by a name that stays"
                    yield blame.on_holder(held, "other_name", Verdict.LOST, message, remedy)

    def edit_images(self, saving: Saving) -> None:
        linked = {
            each: os.fsencode(f".{top}")
            for each in remaps.read(saving.images)
            if each.kind == remaps.LINKED and each.mount in saving.survey.mounts
            if (top := binds.innermost(os.fsdecode(each.link), saving.binds))
        }
        if linked:
            in_root(saving.pid, partial(_do_without_links, saving, linked), saving.deadline.left)


def _do_without_links(saving: Saving, linked: dict[remaps.Remap, bytes], root: Tree) -> None:
    found = {each: it for each in linked if (it := root.lstat(b"." + each.link))}
    paths, ghosts, outcomes = {}, {}, dict[tuple[int, int], bytes | int | None]()
    for each, file in found.items():
        if (inode := (file.st_dev, file.st_ino)) not in outcomes:
            links = sum(os.path.samestat(file, other) for other in found.values())
            ghost = _FIRST_GHOST + len(outcomes)
            outcomes[inode] = _way_back(saving, root, each, linked[each], file, links, ghost)
        if isinstance(outcome := outcomes[inode], bytes):
            paths[each.id] = outcome[1:]
        elif outcome:
            ghosts[each.id] = outcome
    remaps.rename(saving.images, paths)
    remaps.replace(saving.images, paths, ghosts)
    for each in (each for each in found if each.id in paths or each.id in ghosts):
        directory, name = root.at(b"." + each.link)
        os.unlink(name, dir_fd=directory)


def _way_back(
    saving: Saving, root: Tree, remap: remaps.Remap, top: bytes, file: os.stat_result, links: int, ghost: int
) -> bytes | int | None:
    """The file's other path, or the id of its ghost. `links` counts CRIU's own."""
    link, may_be_ghost = b"." + remap.link, "user" not in saving.bundle.namespaces
    if may_be_ghost and file.st_nlink == links + 1 and _as_ghost(saving, root, link, ghost):
        return ghost
    path = _search(link, top, file, root)
    # An undo record may have a link too.
    if path == b"" and may_be_ghost and _as_ghost(saving, root, link, ghost):
        return ghost
    return path or None


def _search(near: bytes, top: bytes, file: os.stat_result, root: Tree) -> bytes | None:
    """Its path below `top` that is nearest to `near`. Empty if it has none, and None if it may have one."""
    from tardis.layer.listing import ancestors
    from tardis.layer.tree import by_descriptor

    above = [path for path in sorted(ancestors([near]), reverse=True) if len(path) >= len(top)]
    pending, left = collections.deque(above), _MOST_NAMES
    while pending and left > 0:
        worker.pulse()
        with contextlib.suppress(OSError):
            if os.fstat(fd := root.directory(directory := pending.popleft())).st_dev != file.st_dev:
                continue
            with os.scandir(by_descriptor(fd)) as entries:
                # A listing's inode numbers save a call for each name, but FUSE and some others make them up.
                are_numbers_true = None
                for entry in (each for each in entries if not _NOT_THE_JOBS.fullmatch(each.name)):
                    path = b"%s/%s" % (directory, entry.name)
                    may_be_it = not are_numbers_true or entry.inode() == file.st_ino
                    if may_be_it and not entry.is_dir(follow_symlinks=False) and (found := _lstat(entry)):
                        if os.path.samestat(found, file):
                            return path
                        are_numbers_true = are_numbers_true is not False and entry.inode() == found.st_ino
                    if entry.is_dir(follow_symlinks=False) and path not in above:
                        pending.append(path)
                    if (left := left - 1) <= 0:
                        break
    return b"" if left > 0 else None


def _lstat(entry: os.DirEntry[bytes]) -> os.stat_result | None:
    worker.pulse()
    with contextlib.suppress(FileNotFoundError):
        return entry.stat(follow_symlinks=False)
    return None


def _as_ghost(saving: Saving, root: Tree, link: bytes, ghost: int) -> bool:
    """False unless the file has a name of those that NFS gives to a deleted file."""
    from tardis.layer import member, mend
    from tardis.layer.listing import parent

    file = root.lstat(link)
    names = (path for path, _ in root.entries(parent(link)) if _NFS_NAME.fullmatch(os.path.basename(path)))
    if not (file and any((it := root.lstat(path)) and os.path.samestat(it, file) for path in names)):
        return False
    attributes: list[tuple[int, int | bytes]]
    attributes = [(remaps.UID, file.st_uid), (remaps.GID, file.st_gid), (remaps.MODE, file.st_mode)]
    with (
        mend.opened(root, link, os.O_RDONLY) as fd,
        remaps.create_ghost(saving.images, ghost, attributes) as image,
    ):
        for chunk in member.chunks(fd, 0, file.st_size):
            image.write(chunk)
            worker.pulse()
    return True
