"""What a checkpoint holds, and what would keep it from being restored on this node."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from tardis.checkpoint import facts, history, manifest, verify
from tardis.checkpoint.manifest import Manifest
from tardis.checkpoint.summary import ASIDE, Item, Summary
from tardis.errors import LayerError, RestoreError
from tardis.layer import listing
from tardis.layer.listing import Listing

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


def check(summary: Summary, directory: Path) -> None:
    """Read every byte, as a restore does. Raises RestoreError."""
    is_plain_dump = directory == summary.store.link and not verify.has_manifest(directory)
    verify.verify(directory, None if is_plain_dump else manifest.read(directory))


def examine(summary: Summary, item: Item, *, read_all: bool) -> Contents:
    found, layer, obstacles = manifest.peek(item.path), None, []
    try:
        if item.problem:
            raise RestoreError(item.problem, reason=item.reason or "")
        if read_all:
            check(summary, item.path)
        if found and f"{_LAYER}.json" in found.files:
            layer = listing.read_listing(item.path, _LAYER)
    except (RestoreError, LayerError) as error:
        obstacles.append(Obstacle(reason=error.reason, message=error.message))
    for difference in facts.machine_differences(found.ran_on) if found else ():
        obstacles.append(Obstacle(reason="mismatch", message=difference))
    if item.kind == ASIDE:
        message = f"it was set aside{f': {item.note}' if item.note else ''}"
        obstacles.append(Obstacle(reason="set_aside", message=message))
    elif summary.crashes >= history.MAX_CRASHES:
        message = f"the last {summary.crashes} restores crashed"
        obstacles.append(Obstacle(reason="crash_loop", message=message))
    return Contents(found, layer, tuple(obstacles))
