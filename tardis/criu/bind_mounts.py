"""Bind mounts in CRIU's images whose source was replaced, as a ConfigMap's subPath is when it changes."""

from __future__ import annotations

from pathlib import Path

from tardis.criu import image_file

# Fields of CRIU's mnt.proto.
_DELETED, _EXTERNAL_KEY = 16, 18


def use_new_sources(images: Path) -> None:
    """CRIU would create the new container's source, to delete it again, and fail because it is there."""
    for path in images.glob("mountpoints-*.img"):
        mounts = [image_file.decode(entry) for entry in image_file.read(path)]
        replaced = [mount for mount in mounts if {_DELETED, _EXTERNAL_KEY} <= dict(mount).keys()]
        for mount in replaced:
            mount[:] = [field for field in mount if field[0] != _DELETED]
        if replaced:
            image_file.rewrite(path, [image_file.encode(mount) for mount in mounts])
