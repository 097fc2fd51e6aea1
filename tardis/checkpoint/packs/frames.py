"""A frame: up to 256 pages, compressed and sealed together."""

from __future__ import annotations

import os
import re
import threading

import zstandard

from tardis import compression
from tardis.checkpoint.keys import SALT_SIZE, Key
from tardis.store.blobs import Bytes

PAGE = 4096
PAGES = 256
SIZE = PAGES * PAGE
# Above what compressing and sealing can make of one.
MAX_STORED = SIZE + (1 << 14)
# A pack, or an index. Those that share a salt come from one writer, who gave each frame its own number.
BLOB_NAME = re.compile(rf"(?:pack|index)-([0-9a-f]{{{2 * SALT_SIZE}}})-[0-9]{{1,9}}")


def pages_in(size: int) -> int:
    return -(-size // PAGE)


class Codec:
    """For the frames of one salt. Any thread may use it."""

    def __init__(self, key: Key | None, blob: str | None = None) -> None:
        """To read the frames of `blob`, or else to write new ones."""
        if blob is None:
            self.salt = os.urandom(SALT_SIZE).hex()
        elif named := BLOB_NAME.fullmatch(blob):
            self.salt = named[1]
        else:
            raise ValueError(f"{blob[:100]!r} is not the name of a pack")
        self._cipher = key and key.cipher(bytes.fromhex(self.salt), b"frames")

    def encode(self, number: int, data: Bytes, *, compress: bool) -> Bytes:
        """What does not shrink is left as it is, and a reader tells that by its size."""
        if compress and len(smaller := _tools.compressor.compress(data)) < len(data):
            data = smaller
        return self._cipher.encrypt(_nonce(number), data, None) if self._cipher else data

    def decode(self, number: int, stored: Bytes, size: int) -> Bytes:
        """Exactly `size` bytes, which must not be above SIZE. Raises ValueError."""
        if self._cipher:
            from cryptography.exceptions import InvalidTag

            try:
                stored = self._cipher.decrypt(_nonce(number), stored, None)
            except InvalidTag:
                raise ValueError("a frame has been altered") from None
        if len(stored) == size:
            return stored
        try:
            if zstandard.frame_content_size(stored) != size:
                raise ValueError("a frame has the wrong size")
            return _tools.decompressor.decompress(stored)
        except zstandard.ZstdError as error:
            raise ValueError(f"a frame cannot be decoded: {error}") from None


class _Tools(threading.local):
    def __init__(self) -> None:
        self.compressor, self.decompressor = compression.frame_compressor(), zstandard.ZstdDecompressor()


_tools = _Tools()


def _nonce(number: int) -> bytes:
    return number.to_bytes(12, "little")
