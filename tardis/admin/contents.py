"""What a checkpoint holds, and what would keep it from being restored on this node."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from tardis.admin.summary import Item, Summary
from tardis.checkpoint import facts, manifest, reading
from tardis.checkpoint.keys import EncryptionError, Keys
from tardis.checkpoint.manifest import Manifest
from tardis.errors import LayerError, Reason, RestoreError
from tardis.layer import listing
from tardis.layer.listing import Listing
from tardis.store.blobs import Blobs
from tardis.store.interface import JobStore
from tardis.store.model import MAX_CRASHES, Kind

_LAYER = "layer"


@dataclass(frozen=True)
class Obstacle:
    reason: str
    message: str


@dataclass(frozen=True)
class Examined:
    manifest: Manifest | None
    # None if the root file system was not an overlay.
    layer: Listing | None
    obstacles: tuple[Obstacle, ...]


def check(store: JobStore, item: Item, keys: Keys) -> None:
    """Read every byte. Raises RestoreError, or EncryptionError if it does not go with this node's keys.

    A node that has no key can only compare an encrypted checkpoint with its checksums.
    """

    def work(blobs: Blobs) -> None:
        try:
            if keys.all:
                found = reading.open_manifest(blobs, store.job, keys, is_foreign=item.is_foreign)
            else:
                found = manifest.load_unless_plain(blobs, item.is_foreign)
            reading.verify(blobs, found, keys)
        except FileNotFoundError:
            raise manifest.damaged("it is gone") from None

    store.read(item, work)


def examine(summary: Summary, item: Item, *, read_all: bool, keys: Keys) -> Examined:
    store, found, layer, obstacles = summary.store, None, None, []
    try:
        if item.problem:
            raise RestoreError(item.problem, reason=item.reason or "")
        opening = partial(reading.open_manifest, job=store.job, keys=keys, is_foreign=item.is_foreign)
        found = store.read(item, opening)
        if read_all:
            check(store, item, keys)
        if found and f"{_LAYER}.json" in found.restored_sizes:
            layer = store.read(item, partial(_listing, found, keys))
    except (RestoreError, LayerError, EncryptionError) as error:
        obstacles.append(Obstacle(reason=error.reason, message=error.message))
    for difference in facts.machine_differences(found.ran_on) if found else ():
        obstacles.append(Obstacle(reason=Reason.MISMATCH, message=difference))
    if item.kind == Kind.ASIDE:
        message = f"it was set aside{f': {item.note}' if item.note else ''}"
        obstacles.append(Obstacle(reason="set_aside", message=message))
    elif item.kind == Kind.CURRENT and summary.crashes >= MAX_CRASHES:
        message = f"the last {summary.crashes} restores crashed"
        obstacles.append(Obstacle(reason="crash_loop", message=message))
    return Examined(found, layer, tuple(obstacles))


def _listing(found: Manifest, keys: Keys, blobs: Blobs) -> Listing:
    if found.format == 1 and blobs.directory:
        return listing.read_listing(blobs.directory, _LAYER)
    with tempfile.TemporaryDirectory() as directory:
        if found.format == 1:
            with manifest.open_file(blobs, name := f"{_LAYER}.json") as file:
                Path(directory, name).write_bytes(file.read(listing.MAX_LISTING + 1))
        else:
            reading.unpack(blobs, found, keys, Path(directory), [f"{_LAYER}.json"])
        return listing.read_listing(Path(directory), _LAYER)
