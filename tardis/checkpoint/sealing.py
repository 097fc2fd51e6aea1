"""An encrypted checkpoint's manifest: the real one, sealed inside an envelope that a store can be kept by."""

from __future__ import annotations

import base64
import os
from dataclasses import replace

from tardis.bundle.job import Job
from tardis.checkpoint import manifest as manifests
from tardis.checkpoint.keys import SALT_SIZE, Key, Keys
from tardis.checkpoint.manifest import Manifest
from tardis.errors import CheckpointError, RestoreError
from tardis.store.blobs import Blobs

# Each salt seals one message.
_PURPOSE, _NONCE = b"manifest", bytes(12)


def put(manifest: Manifest, key: Key | None, blobs: Blobs) -> None:
    """Raises CheckpointError for a manifest that is past a reader's limits, which must not end a job."""
    raw = manifests.encode(manifest)
    manifests.decode(raw, is_unsealed=True)
    if key:
        salt = os.urandom(SALT_SIZE)
        sealed = base64.b64encode(salt + key.cipher(salt, _PURPOSE).encrypt(_NONCE, raw, None)).decode()
        raw = manifests.encode(replace(manifest, sealed=sealed))
    if len(raw) > manifests.MAX_SIZE:
        raise CheckpointError(f"its manifest is larger than the limit of {manifests.MAX_SIZE >> 20} MiB")
    blobs.put(manifests.NAME, raw)


def unseal(envelope: Manifest, job: Job, keys: Keys) -> Manifest:
    """The whole manifest, if this node may use it for `job`. Raises EncryptionError or RestoreError."""
    if not (key := keys.find(envelope.key)):
        return envelope
    from cryptography.exceptions import InvalidTag

    try:
        raw = base64.b64decode(envelope.sealed or "")
        inside = key.cipher(raw[:SALT_SIZE], _PURPOSE).decrypt(_NONCE, raw[SALT_SIZE:], None)
    except (InvalidTag, ValueError):
        raise _forged("it was not written with the key that it names, or has been altered") from None
    manifest = manifests.decode(inside, is_unsealed=True)
    if any(getattr(manifest, field) != getattr(envelope, field) for field in manifests.PUBLIC):
        raise _forged("its manifest has been altered")
    if manifest.job != job:
        raise _forged(f"it was taken of another job, {manifest.job}")
    return manifest


def _forged(why: str) -> RestoreError:
    hint = "Find out who can write to the store. To give a job another's checkpoint, use `tardis import --as`"
    return RestoreError(f"the checkpoint is refused: {why}", hint=hint, reason="forged")
