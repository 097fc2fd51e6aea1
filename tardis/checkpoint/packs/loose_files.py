"""Files that are no checkpoint, stored like one: compressed, checked and perhaps encrypted."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from tardis import files
from tardis.checkpoint import manifest, sealing
from tardis.checkpoint.keys import Key
from tardis.checkpoint.packs import trees
from tardis.checkpoint.packs.assembly import Assembly
from tardis.checkpoint.packs.sections import Sections
from tardis.layer.newer import Newer
from tardis.layer.stamps import Stamps
from tardis.store.blobs import Blobs
from tardis.store.interface import Lease
from tardis.store.model import Entry, Kind

# The name of the archive of `tree`.
TREE = "work"


def save(
    lease: Lease,
    kind: Kind,
    key: Key | None,
    scratch: Path,
    paths: Iterable[Path] = (),
    tree: Path | None = None,
    archives: Iterable[Newer] = (),
) -> Entry:
    """Keep these files of the node's, all of `tree`, and `archives`, as a new entry."""

    def work(blobs: Blobs) -> None:
        files.make_private_directory(scratch)
        sections = Sections(scratch, lambda: blobs, key, compress=True)
        if tree:
            trees.save(sections, tree, scratch, TREE)
        for each in archives:
            with each.opened() as (source, changes):
                trees.save_members(sections, Stamps(source, None), source, changes, scratch, each.name)
        stored, contents = Assembly(sections, None, spool=False).finish([*paths, *scratch.glob("*.json")])
        blank = manifest.of_files(lease.id.job, lease.id.run)
        sealing.put(replace(blank, files=stored, contents=contents, key=key.id if key else None), key, blobs)

    files.remove_tree(scratch)
    lease.write(draft := lease.begin(kind), work)
    return lease.file(draft, kind)
