"""Bind mounts whose source CRIU would get wrong: one that was replaced, or that is a symbolic link.

runc follows a link, such as /etc/localtime or Debian's docker-init. CRIU mounts the link itself, and fails.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

from tardis import log
from tardis.bundle import config
from tardis.bundle.config import Spec
from tardis.carry.base import Repair
from tardis.carry.situation import Restoring, Saving
from tardis.criu import image_file
from tardis.node.context import Node

# Fields of CRIU's mnt.proto.
_DELETED, _EXTERNAL_KEY = 16, 18


class BindMounts(Repair):
    def edit_images(self, saving: Saving) -> None:
        """A ConfigMap's subPath is replaced when it changes. CRIU would then try to create the new source."""
        for path in saving.images.glob("mountpoints-*.img"):
            mounts = [image_file.decode(entry) for entry in image_file.read(path)]
            replaced = [mount for mount in mounts if {_DELETED, _EXTERNAL_KEY} <= dict(mount).keys()]
            for mount in replaced:
                mount[:] = [field for field in mount if field[0] != _DELETED]
            if replaced:
                image_file.rewrite(path, [image_file.encode(mount) for mount in mounts])

    def during_restore(self, restoring: Restoring) -> contextlib.AbstractContextManager[None]:
        return followed(restoring.bundle.path, restoring.node)


@contextlib.contextmanager
def followed(bundle: Path, node: Node) -> Iterator[None]:
    """Inside this block config.json names what the links lead to. A link may change, so not for longer."""
    sources = {
        index: mount["source"]
        for index, mount in enumerate(config.read(bundle).mounts)
        if config.is_bind(mount) and mount.get("source") and os.path.islink(bundle / mount["source"])
    }
    targets = {index: os.path.realpath(bundle / source) for index, source in sources.items()}
    # A link in /proc can lead to something that has no path.
    targets = {index: target for index, target in targets.items() if os.path.exists(target)}
    if not targets:
        yield
        return
    _set_sources(bundle, targets, node)
    try:
        yield
    finally:
        with log.tolerated("restore.cleanup_failed", "config.json still names the targets of links"):
            _set_sources(bundle, sources, node)


def _set_sources(bundle: Path, sources: Mapping[int, str], node: Node) -> None:
    def change(spec: Spec) -> None:
        for index, source in sources.items():
            spec["mounts"][index]["source"] = source

    config.edit(bundle, change, node.oci_schema)
