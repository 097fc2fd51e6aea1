"""The digest by which a checkpoint knows its container's image."""

from __future__ import annotations

import contextlib

from tardis import log
from tardis.bundle.config import Bundle
from tardis.errors import TardisError
from tardis.layer import overlay
from tardis.linux import process
from tardis.linux.worker import Worker
from tardis.node.context import Node


def image_digest(bundle: Bundle, node: Node) -> str | None:
    from tardis.layer import image

    layer = overlay.locate(bundle.rootfs)
    return image.identify(layer, node.state_dir / "images") if layer else None


class ImageDigest(contextlib.AbstractContextManager["ImageDigest"]):
    """Works the digest out beside other work. The first time on a node, that reads the whole image."""

    def __init__(self, bundle: Bundle, node: Node) -> None:
        self._worker = Worker(lambda: image_digest(bundle, node))

    def __exit__(self, *_: object) -> None:
        self._worker.abandon()

    def is_known(self, patience: float) -> bool:
        return process.wait_until(self._worker.has_ended, patience)

    def result(self, timeout: float) -> str | None:
        try:
            return self._worker.result(timeout, TardisError(f"reading it took over {timeout:.0f}s"))
        except (TardisError, OSError) as error:
            log.warning("image.unknown", f"the image is not compared with the checkpoint's: {error}")
            return None
