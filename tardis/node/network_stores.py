"""Refusing a store on a network that is not mounted: its empty mount point would start jobs afresh."""

from __future__ import annotations

import contextlib
import os
import zlib
from pathlib import Path

from tardis import files
from tardis.errors import Reason, StorageError
from tardis.linux import mounts
from tardis.settings import Settings

FSTAB = Path("/etc/fstab")


def check_mounted(store: Path, settings: Settings) -> None:
    """It belongs on one if this node has seen it there, or if fstab says so. Call from a worker."""
    # Opening it sets an automount off.
    files.revalidate(store)
    mount = mounts.holding(next(each for each in (store, *store.parents) if each.exists()))
    seen = settings.state_dir / "network-stores" / f"{zlib.crc32(os.fsencode(store)):08x}"
    if mount.is_network:
        with contextlib.suppress(OSError):
            files.make_private_directory(seen.parent)
            seen.symlink_to(mount.point)
        return
    if seen.is_symlink():
        point, more = seen.readlink(), f"If the store has moved to this disk for good, remove {seen}"
    elif listed := [each for each in _in_fstab() if store.is_relative_to(each) and each > mount.point]:
        point, more = listed[0], f"{FSTAB} lists it"
    else:
        return
    message = f"the store {store} belongs on a network file system at {point}, which is not mounted"
    raise StorageError(message, hint=f"Mount it. {more}", reason=Reason.STORAGE_MISSING)


def _in_fstab() -> list[Path]:
    try:
        rows = [line.split() for line in FSTAB.read_bytes().splitlines()]
    except OSError:
        return []
    listed = (row for row in rows if len(row) > 2 and not row[0].startswith(b"#"))
    # Amazon's helper for EFS has a type of its own, and mounts NFS.
    kinds = ((mounts.unescape(row[1]), mounts.unescape(row[2])) for row in listed)
    return [Path(point) for point, kind in kinds if kind == "efs" or mounts.is_network_type(kind)]
