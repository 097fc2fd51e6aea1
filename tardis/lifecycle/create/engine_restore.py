"""An engine's own `restore`: whether it is to get the images that it names, or the job's checkpoint."""

from __future__ import annotations

from pathlib import Path

from tardis import log
from tardis.checkpoint import manifest
from tardis.errors import RefusedError
from tardis.lifecycle import claims
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.runc.argv import Invocation
from tardis.store.deadline import bounded


def has_own_images(record: Record, call: Invocation, any_checkpoint: bool, node: Node) -> bool:
    """False for any other call, and for an image path that is the job's, or that we left empty."""
    if call.subcommand != "restore":
        return False
    # runc takes a relative path from the bundle, but its default from the cwd.
    images = call.bundle / call.value("image-path") if call.value("image-path") else Path.cwd() / "checkpoint"
    store = claims.store_of(record, node)

    def look() -> bool:
        if store.is_current_at(images):
            return False
        if (images / manifest.NAME).exists():
            raise RefusedError(
                f"{images} is a checkpoint of Tardis's, and runc would restore it without its files",
                hint=f"Copy it to {store.location}, then create the container",
                reason="path_refused",
            )
        return (images / "inventory.img").exists()

    own = bounded(images, node.store_timeout, look)
    if own and any_checkpoint:
        message = f"the caller's own images in {images} are restored, not the job's checkpoint"
        log.warning("restore.own_images", message, path=images)
    return own
