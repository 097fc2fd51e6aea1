"""Reading names that may have changed since they were listed.

The job is frozen, but CRIU works in its root, and a pod's other containers share its /dev/shm.
A name that has gone, or has become something else, is left out.
"""

from __future__ import annotations

import contextlib
import os
import re
import stat
from collections.abc import Iterable

from tardis.layer import member as members
from tardis.layer.listing import ROOT, parent
from tardis.layer.tar import TarMember
from tardis.layer.tree import GONE, Tree

# CRIU makes this for a moment, to mount a tmpfs on that has other mounts below it, as /dev has.
_CRIUS = re.compile(rb"\.(/tmp)?/cr-tmpfs\.[0-9A-Za-z]{6}")


def directories(tree: Tree, paths: Iterable[bytes]) -> dict[bytes, TarMember]:
    """Those that are still there, by path. Parents come first, here as in `paths`."""
    found: dict[bytes, TarMember] = {}
    for path in paths:
        if path == ROOT or parent(path) in found:
            with contextlib.suppress(*GONE):
                if opened := _read(tree, path, {}):
                    member, fd = opened
                    os.close(fd)
                    if stat.S_ISDIR(member.mode) and (not _CRIUS.fullmatch(path) or tree.entries(path)):
                        found[path] = member
    return found


def file(tree: Tree, path: bytes, inodes: members.Inodes) -> tuple[TarMember, int] | None:
    """As `member.read`, for a name that was no directory."""
    opened = _read(tree, path, inodes)
    if opened and stat.S_ISDIR(opened[0].mode):
        os.close(opened[1])
        return None
    return opened


def content(member: TarMember, fd: int) -> tuple[TarMember, Iterable[bytes]]:
    """A small file is read at once, so that its member has the size of what was really there."""
    if member.extents is not None or member.size > members.CHUNK:
        return member, members.content(member, fd)
    data = b"".join(members.chunks(fd, 0, member.size))
    if len(data) < member.size:
        member = member._replace(size=len(data))
    return member, (data,)


def _read(tree: Tree, path: bytes, inodes: members.Inodes) -> tuple[TarMember, int] | None:
    try:
        return members.read(tree, path, inodes)
    except GONE:
        return None
    except OSError as error:
        error.filename = path
        raise
