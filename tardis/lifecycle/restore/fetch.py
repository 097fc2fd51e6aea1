"""The second stage of a restore: getting a checkpoint's files, all checked, to where CRIU can read them."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from tardis import files
from tardis.bundle.config import Bundle
from tardis.checkpoint import checksums
from tardis.checkpoint.keys import Keys
from tardis.checkpoint.manifest import Manifest
from tardis.lifecycle import claims
from tardis.lifecycle.restore.selection import Selection
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.store.deadline import with_deadline
from tardis.store.interface import JobStore
from tardis.store.model import Kind

if TYPE_CHECKING:
    from tardis.lazy.service import Order


class Fetched(NamedTuple):
    # The directory for CRIU and the hook.
    images: Path
    # The bytes that the processes will have, if that is known.
    memory: int
    # Lines for CRIU's configuration.
    options: tuple[str, ...] = ()
    # The memory that is not there, and is to be put in while the job runs.
    order: Order | None = None
    # Fetches what the layer still lacks. It yields a function that says whether that is done, or raises.
    rest: AbstractContextManager[Callable[[], bool]] | None = None


def files_of(
    selected: Selection, record: Record, bundle: Bundle, copy: Path, node_keys: Keys, node: Node
) -> Fetched:
    """Format 1 is used in place if it can be, or else put in `copy`."""
    store, entry, found = claims.store_of(record, node), selected.entry, selected.manifest
    # In a user namespace CRIU reads its images as that namespace's root, which the store keeps out.
    is_mapped = "user" in bundle.namespaces
    if found and found.format == 2:
        from tardis.lifecycle.restore import fetch_packs

        within = (bundle.memory_limit or math.inf) if _may_be_lazy(selected, found, bundle, node) else 0
        key, able, order = node_keys.find(found.key), fetch_packs.Abilities(not is_mapped, within), None
        images, memory, options, lazy, late = fetch_packs.fetch(store, entry, found, key, able, node)
        if lazy:
            from tardis.lazy import service

            order = service.Order(lazy, store, entry, key, bundle.memory_limit)
        fetched = Fetched(
            images,
            memory,
            options,
            order,
            fetch_packs.finishing(late, store, entry, key, node) if late else None,
        )
    else:
        may_stay = not (is_mapped or record.shared) and entry.kind == Kind.CURRENT
        fetched = Fetched(_plain(store, selected, copy, may_stay, node), found.memory if found else 0)
    if is_mapped:  # The directory above it stays private.
        fetched.images.chmod(0o711)
        for image in fetched.images.glob("*.img"):
            image.chmod(0o644)
    return fetched


def _may_be_lazy(selected: Selection, found: Manifest, bundle: Bundle, node: Node) -> bool:
    from tardis.linux import userfaultfd

    return (
        node.lazy_restore
        and selected.is_first_try
        # Ending the first process must end them all.
        and bundle.namespaces.get("pid") == ""
        # The repair of SQLite searches the job's memory.
        and "databases.json" not in found.restored_sizes
        # The driver reads a GPU's memory back at once, and pins pages.
        and "gpu.json" not in found.restored_sizes
        and userfaultfd.is_available()
    )


@with_deadline
def _plain(store: JobStore, selected: Selection, copy: Path, may_stay: bool, node: Node) -> Path:
    found = selected.manifest
    encoded = found and any(file.encoding != "identity" for file in found.files.values())
    in_place = store.local_directory(node.state_dir) if may_stay and not encoded else None
    if not in_place:
        files.make_private_directory(copy)
    store.read(selected.entry, lambda blobs: checksums.verify(blobs, found, None if in_place else copy))
    return in_place or copy
