"""The node's encryption keys, and the ciphers that are derived from them."""

from __future__ import annotations

import base64
import os
import stat
import time
from typing import TYPE_CHECKING, NamedTuple

from tardis import files
from tardis.errors import RefusedError, SettingsError
from tardis.settings import Settings
from tardis.store.model import Location

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

SALT_SIZE = 16
_KEY_SIZE, _MAX_FILE = 32, 1 << 16
_MAKE = "(umask 077; openssl rand -base64 32 >/etc/tardis/keys)"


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
                hint = "If it is from before this node had a key, run `tardis encrypt` on its job"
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


def missing(what: str) -> EncryptionError:
    return EncryptionError(
        f"{what} needs a key: make one with `{_MAKE}`, copy it to every node, "
        "and name it in the setting encryption_key_file",
        reason="no_key",
    )


def require_for(store: str | None, settings: Settings) -> None:
    """Without a key, whoever reads a bucket has the jobs' secrets, and whoever writes to it is root here."""
    is_settled = settings.encryption_key_file or settings.allow_unencrypted
    if store and Location(store).is_bucket and not is_settled:
        raise missing(f"the bucket {store}")


def is_changing_over(settings: Settings) -> bool:
    return time.time() < (settings.allow_unencrypted_until or 0)


def for_saving(settings: Settings) -> Key | None:
    return for_running(settings).for_writing


def for_running(settings: Settings) -> Keys:
    """For a job that runs already. Losing its work would not hide a key that others can read."""
    return _load(settings, stat.S_IWGRP | stat.S_IWOTH)


def load(settings: Settings) -> Keys:
    """Raises EncryptionError, unless it is certain what the node's keys are. No message quotes the file."""
    return _load(settings, stat.S_IRWXG | stat.S_IRWXO)


def _load(settings: Settings, forbidden_modes: int) -> Keys:
    try:
        settings.check_only("encryption_key_file")
    except SettingsError as error:
        hint = "Correct the node's settings"
        raise EncryptionError(error.message, hint=hint, reason=error.reason) from None
    if not (path := settings.encryption_key_file):
        return NO_KEYS

    def unusable(why: object, hint: str = f"Make a key with `{_MAKE}`") -> EncryptionError:
        return EncryptionError(f"encryption_key_file, {path}, cannot be used: {why}", hint=hint)

    try:
        with files.open_regular(path, follow=True) as file:
            status, raw = os.fstat(file.fileno()), file.read(_MAX_FILE + 1)
    except OSError as error:
        raise unusable(error.strerror, "Put the fleet's keys there") from None
    if status.st_mode & forbidden_modes or status.st_uid not in (0, os.geteuid()):
        raise unusable("others can read or change it", "Give it to root, and run `chmod 600` on it")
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
    return Keys(tuple(found), settings.allow_unencrypted or is_changing_over(settings))


def _secret(line: str) -> bytes | None:
    try:
        secret = base64.b64decode(line, validate=True)
    except ValueError:
        return None
    return secret if len(secret) == _KEY_SIZE else None
