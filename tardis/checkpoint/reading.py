"""Checking a checkpoint of either format, and getting its files."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

from tardis.bundle.job import Job
from tardis.checkpoint import checksums, manifest, sealing
from tardis.checkpoint.keys import Keys
from tardis.checkpoint.manifest import Manifest
from tardis.store.blobs import Blobs


def open_manifest(blobs: Blobs, job: Job, keys: Keys, *, is_foreign: bool = False) -> Manifest | None:
    """The whole manifest, or None for the output of plain runc. Raises RestoreError or EncryptionError."""
    if found := manifest.load_unless_plain(blobs, is_foreign):
        return sealing.unseal(found, job, keys)
    keys.find(None)
    return None


def unpack(
    blobs: Blobs,
    found: Manifest | None,
    keys: Keys,
    directory: Path,
    only: Collection[str] | None = None,
) -> None:
    """Check every byte that a restore needs, and write the files to `directory`. Raises RestoreError.

    With `only`, format 2 reads nothing but those files.
    """
    if found and found.format == 2:
        from tardis.checkpoint.packs import unpacking

        unpacking.unpack(found, keys.find(found.key), blobs, directory, only)
    else:
        checksums.verify(blobs, found, directory)


def verify(blobs: Blobs, found: Manifest | None, keys: Keys) -> None:
    """Check every byte, once. Raises RestoreError. Of a sealed manifest, only the checksums are known."""
    if found and found.contents:
        from tardis.checkpoint.packs import verifying

        verifying.verify(found, keys.find(found.key), blobs)
    else:
        checksums.verify(blobs, found)
