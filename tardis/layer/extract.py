"""Unpacking an archive for a person, who need not be root and gets no more than files of their own."""

from __future__ import annotations

import contextlib
import os
import stat
from pathlib import Path

from tardis import files
from tardis.layer import member as members
from tardis.layer.failure import explained
from tardis.layer.listing import ROOT, Listing, archive_path, read_listing
from tardis.layer.tar import ReadAt, TarMember
from tardis.layer.tree import Tree, owning
from tardis.layer.unpack import check_size, unpack


def extract(directory: Path, name: str, target: Path) -> Listing:
    """Owners, xattrs and set-id bits are dropped, and a device becomes an empty file."""

    def write_harmless(tree: Tree, member: TarMember, data: ReadAt) -> None:
        kind = stat.S_IFMT(member.mode)
        kind = stat.S_IFREG if kind in (stat.S_IFCHR, stat.S_IFBLK) else kind
        mode = kind | member.mode & 0o755 | 0o700 * (kind == stat.S_IFDIR)
        mode = root_mode if member.path == ROOT else mode
        members.write(tree, member._replace(mode=mode, uid=os.geteuid(), gid=os.getegid(), xattrs={}), data)

    with explained(f"cannot write to {target}"), contextlib.ExitStack() as stack:
        listing, root_mode = read_listing(directory, name), target.stat().st_mode
        archive = stack.enter_context(files.open_regular(archive_path(directory, name, listing))).fileno()
        check_size(archive, listing)
        tree = stack.enter_context(owning(os.open(target, os.O_RDONLY | os.O_DIRECTORY)))
        for path in listing.directories[1:]:
            tree.make_directory(path)
        unpack(tree, archive, listing, write=write_harmless)
    return listing
