"""Keeping on the store, as a `saved-*` entry, the newer files that a restore has taken out."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from tardis import log
from tardis.checkpoint import keys
from tardis.errors import Reason, TardisError, reason_of
from tardis.layer import archive, listing
from tardis.layer.failure import writing_to
from tardis.layer.newer import Newer
from tardis.node.context import Node
from tardis.store.blobs import Blobs, copy_files
from tardis.store.interface import Lease
from tardis.store.model import Entry, Kind


def keep(lease: Lease, items: Sequence[Path | Newer], scratch: Path, node: Node) -> None:
    """The job makes these files again, so a store that has no room for them does not stop it."""
    paths = [each for each in items if isinstance(each, Path)]
    archives = [each for each in items if isinstance(each, Newer)]
    try:
        if key := keys.for_saving(node):
            from tardis.checkpoint.packs import loose_files

            saved = loose_files.save(lease, Kind.SAVED, key, scratch, paths, archives=archives).location
        else:
            saved = _in_the_clear(lease, paths, archives).location
    except (TardisError, OSError) as error:
        if reason_of(error) != Reason.DISK_FULL:
            raise
        lease.abandon()
        message = f"files newer than the checkpoint were wound back, and no copy is kept: {error}"
        log.warning("restore.newer_dropped", message, reason=Reason.DISK_FULL)
    else:
        log.warning(
            "restore.wound_back", f"files newer than the checkpoint were moved to {saved}", path=saved
        )


def _in_the_clear(lease: Lease, paths: list[Path], archives: list[Newer]) -> Entry:
    def work(blobs: Blobs) -> None:
        copy_files(paths, blobs)
        for each in archives:
            _stream(each, blobs, f"the store {lease.store.base}")

    lease.write(draft := lease.begin(Kind.SAVED), work)
    return lease.file(draft, Kind.SAVED)


def _stream(newer: Newer, blobs: Blobs, store: str) -> None:
    with blobs.create(listing.archive_path(Path(), newer.name).name) as append:

        def write(data: bytes) -> None:
            with writing_to(store):
                append(data)

        with newer.opened() as (tree, changes):
            written = archive.write_members(tree, changes, archive.Compressed(write))
    blobs.put(listing.listing_path(Path(), newer.name).name, listing.encode(written))
