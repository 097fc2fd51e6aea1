"""What a checkpoint holds, and what would keep it from being restored on this node."""

from __future__ import annotations

from dataclasses import dataclass

from tardis.admin.summary import Item, Summary
from tardis.checkpoint import facts, manifest
from tardis.checkpoint.format1 import verify
from tardis.checkpoint.manifest import Manifest
from tardis.errors import (
    LayerError,
    Reason,
    RestoreError,
)
from tardis.layer import listing
from tardis.layer.listing import Listing
from tardis.store.interface import Blobs, JobStore
from tardis.store.model import (
    MAX_CRASHES,
    Kind,
)

_LAYER = "layer"


@dataclass(frozen=True)
class Obstacle:
    reason: str
    message: str


@dataclass(frozen=True)
class Contents:
    manifest: Manifest | None
    # None if the root file system was not an overlay.
    layer: Listing | None
    obstacles: tuple[Obstacle, ...]


def check(store: JobStore, item: Item) -> None:
    """Read every byte, as a restore does. Raises RestoreError."""

    def work(blobs: Blobs) -> None:
        try:
            verify.verify(blobs, manifest.load_unless_plain(blobs, item.is_foreign))
        except FileNotFoundError:
            raise manifest.damaged("it is gone") from None

    store.read(item, work)


def examine(summary: Summary, item: Item, *, read_all: bool) -> Contents:
    store, layer, obstacles = summary.store, None, []
    found = store.read(item, manifest.load_if_usable)
    try:
        if item.problem:
            raise RestoreError(item.problem, reason=item.reason or "")
        if read_all:
            check(store, item)
        if found and f"{_LAYER}.json" in found.files:
            layer = store.read(
                item, lambda blobs: listing.read_listing(blobs.directory, _LAYER) if blobs.directory else None
            )
    except (RestoreError, LayerError) as error:
        obstacles.append(Obstacle(reason=error.reason, message=error.message))
    for difference in facts.machine_differences(found.ran_on) if found else ():
        obstacles.append(Obstacle(reason=Reason.MISMATCH, message=difference))
    if item.kind == Kind.ASIDE:
        message = f"it was set aside{f': {item.note}' if item.note else ''}"
        obstacles.append(Obstacle(reason="set_aside", message=message))
    elif summary.crashes >= MAX_CRASHES:
        message = f"the last {summary.crashes} restores crashed"
        obstacles.append(Obstacle(reason="crash_loop", message=message))
    return Contents(found, layer, tuple(obstacles))
