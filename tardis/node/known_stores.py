"""The stores that this node has used, so that `tardis` and the agent know where to look."""

from __future__ import annotations

import contextlib
import os
import zlib

from tardis import files
from tardis.settings import Settings
from tardis.store.model import Location


def resolved(settings: Settings) -> list[Location]:
    """The node's own stores, and every other that a container on it has used. Call from a worker."""
    return list(dict.fromkeys([Location(settings.checkpoint_dir.resolve()), *used(settings)]))


def used(settings: Settings) -> list[Location]:
    """With the node's bucket. This touches none of them."""
    targets = map(os.readlink, sorted((settings.state_dir / "stores").glob("*")))
    names = dict.fromkeys([*filter(None, [settings.store_url]), *targets])
    return list(map(Location, names))


def remember(base: Location, settings: Settings) -> None:
    with contextlib.suppress(OSError):
        files.make_private_directory(settings.state_dir / "stores")
        (settings.state_dir / "stores" / f"{zlib.crc32(os.fsencode(base)):08x}").symlink_to(base)
