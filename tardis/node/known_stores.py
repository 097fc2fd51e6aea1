"""The stores that this node has used, so that `tardis` and the agent know where to look."""

from __future__ import annotations

import contextlib
import zlib
from pathlib import Path

from tardis import files
from tardis.settings import Settings


def resolved(settings: Settings) -> list[Path]:
    """The default store, and every other that a container on this node has used. Call from a worker."""
    return list(dict.fromkeys([settings.checkpoint_dir.resolve(), *used(settings)]))


def used(settings: Settings) -> list[Path]:
    """This touches none of them."""
    return [link.readlink() for link in sorted((settings.state_dir / "stores").glob("*"))]


def remember(base: Path, settings: Settings) -> None:
    with contextlib.suppress(OSError):
        files.make_private_directory(settings.state_dir / "stores")
        (settings.state_dir / "stores" / f"{zlib.crc32(bytes(base)):08x}").symlink_to(base)
