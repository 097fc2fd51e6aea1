"""The node's encryption keys, and the ciphers that are derived from them."""

from __future__ import annotations

import base64
import binascii
import os
import stat
from typing import TYPE_CHECKING, NamedTuple

from tardis import files
from tardis.errors import RefusedError, SettingsError
from tardis.settings import Settings

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

SALT_SIZE = 16
_KEY_SIZE, _MAX_FILE = 32, 1 << 16


class EncryptionError(RefusedError):
    """This node's keys do not fit. That says nothing against the checkpoint, which stays current."""

    reason = "bad_key"


class Key:
    def __init__(self, secret: bytes) -> None:
        self._secret = secret

    @property
    def id(self) -> str:
        """Tells keys apart, and gives nothing of them away."""
        return self._derive(b"", b"key id")[:8].hex()

    def cipher(self, salt: bytes, purpose: bytes) -> AESGCM:
        """Each salt is random and has one writer, who may therefore count its nonces."""
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        return AESGCM(self._derive(salt, purpose))

    def _derive(self, salt: bytes, purpose: bytes) -> bytes:
        from cryptography.hazmat.primitives.hashes import SHA256
        from cryptography.hazmat.primitives.kdf.hkdf import HKDF

        return HKDF(SHA256(), _KEY_SIZE, salt, b"tardis 2 " + purpose).derive(self._secret)


class Keys(NamedTuple):
    all: tuple[Key, ...] = ()
    allow_unencrypted: bool = False

    @property
    def for_writing(self) -> Key | None:
        return self.all[0] if self.all else None

    def find(self, id: str | None) -> Key | None:
        """The key of a checkpoint that names `id`, if it is encrypted. Raises EncryptionError."""
        if id is None:
            if self.all and not self.allow_unencrypted:
                hint = "If it is from before this node had a key, set allow_unencrypted = true"
                raise EncryptionError("the checkpoint is not encrypted", hint=hint, reason="not_encrypted")
            return None
        for key in self.all:
            if key.id == id:
                return key
        has = f"the keys {', '.join(key.id for key in self.all)}" if self.all else "no key"
        raise EncryptionError(
            f"the checkpoint is encrypted with the key {id}, and this node has {has}",
            hint="Add that key to the file that encryption_key_file names",
        )


NO_KEYS = Keys()


def load(settings: Settings) -> Keys:
    """Raises EncryptionError, unless it is certain what the node's keys are. No message quotes the file."""
    try:
        settings.check_only("encryption_key_file")
    except SettingsError as error:
        raise EncryptionError(
            error.message, hint="Correct the node's settings", reason=error.reason
        ) from None
    if not (path := settings.encryption_key_file):
        return NO_KEYS

    def unusable(why: object, hint: str = "Make a key with `openssl rand -base64 32`") -> EncryptionError:
        return EncryptionError(f"encryption_key_file, {path}, cannot be used: {why}", hint=hint)

    if settings.checkpoint_format == 1:
        raise unusable("format 1 cannot be encrypted", "Remove checkpoint_format = 1")
    try:
        with files.open_regular(path, follow=True) as file:
            mode, raw = os.fstat(file.fileno()).st_mode, file.read(_MAX_FILE + 1)
    except OSError as error:
        raise unusable(error.strerror, "Put the fleet's keys there") from None
    if mode & stat.S_IWOTH:
        raise unusable("anybody can write to it", "Run `chmod 600` on it")
    if len(raw) > _MAX_FILE:
        raise unusable(f"it is larger than the limit of {_MAX_FILE >> 10} KiB")
    found = []
    for number, line in enumerate(map(str.strip, raw.decode("utf-8-sig", "replace").splitlines()), 1):
        if line and not line.startswith("#"):
            if not (secret := _secret(line)):
                raise unusable(f"line {number} is not {_KEY_SIZE} bytes in base64")
            found.append(Key(secret))
    if not found:
        raise unusable("it holds no key")
    return Keys(tuple(found), settings.allow_unencrypted)


def _secret(line: str) -> bytes | None:
    try:
        secret = base64.b64decode(line, validate=True)
    except (binascii.Error, ValueError):
        return None
    return secret if len(secret) == _KEY_SIZE else None
