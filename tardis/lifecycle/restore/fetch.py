"""The second stage of a restore: getting a checkpoint's files, all checked, to where CRIU can read them."""

from __future__ import annotations

from pathlib import Path

from tardis import files
from tardis.bundle.config import Bundle
from tardis.checkpoint import checksums
from tardis.checkpoint.keys import Keys
from tardis.lifecycle import claims
from tardis.lifecycle.restore.selection import Selection
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.store.deadline import with_deadline
from tardis.store.interface import JobStore
from tardis.store.model import Kind


def images(
    selected: Selection, record: Record, bundle: Bundle, copy: Path, node_keys: Keys, node: Node
) -> Path:
    """The directory for CRIU and the hook. Format 1 is used in place if it can be, or else put in `copy`."""
    store, entry, found = claims.store_of(record, node), selected.entry, selected.manifest
    # In a user namespace CRIU reads its images as that namespace's root, which the store keeps out.
    is_mapped = "user" in bundle.namespaces
    if found and found.format == 2:
        from tardis.lifecycle.restore import fetch_packs

        directory = fetch_packs.fetch(store, entry, found, node_keys.find(found.key), node)
    else:
        may_stay = not (is_mapped or record.shared) and entry.kind == Kind.CURRENT
        directory = _plain(store, selected, copy, may_stay, node)
    if is_mapped:  # The directory above it stays private.
        directory.chmod(0o711)
        for image in directory.glob("*.img"):
            image.chmod(0o644)
    return directory


@with_deadline
def _plain(store: JobStore, selected: Selection, copy: Path, may_stay: bool, node: Node) -> Path:
    found = selected.manifest
    encoded = found and any(file.encoding != "identity" for file in found.files.values())
    in_place = store.local_directory(node.state_dir) if may_stay and not encoded else None
    if not in_place:
        files.make_private_directory(copy)
    store.read(selected.entry, lambda blobs: checksums.verify(blobs, found, None if in_place else copy))
    return in_place or copy
