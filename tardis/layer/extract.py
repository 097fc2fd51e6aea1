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
from tardis.layer.tar import TarMember
from tardis.layer.tree import Tree
from tardis.layer.unpack import check_size, unpack


def extract(directory: Path, name: str, target: Path) -> Listing:
    """Owners, xattrs and set-id bits are dropped, and a device becomes an empty file."""

    def harmless(member: TarMember) -> TarMember:
        kind = stat.S_IFMT(member.mode)
        kind = stat.S_IFREG if kind in (stat.S_IFCHR, stat.S_IFBLK) else kind
        mode = (
            root_mode if member.path == ROOT else kind | member.mode & 0o755 | 0o700 * (kind == stat.S_IFDIR)
        )
        return member._replace(mode=mode, uid=os.geteuid(), gid=os.getegid(), xattrs={})

    with explained(f"cannot write to {target}"), contextlib.ExitStack() as stack:
        listing, root_mode = read_listing(directory, name), target.stat().st_mode
        archive = stack.enter_context(files.open_regular(archive_path(directory, name, listing))).fileno()
        check_size(archive, listing)
        stack.callback(os.close, root := os.open(target, os.O_RDONLY | os.O_DIRECTORY))
        tree = stack.enter_context(contextlib.closing(Tree(root)))
        for path in listing.directories[1:]:
            tree.make_directory(path)
        unpack(
            tree,
            archive,
            listing,
            write=lambda tree, member, data: members.write(tree, harmless(member), data),
        )
    return listing
