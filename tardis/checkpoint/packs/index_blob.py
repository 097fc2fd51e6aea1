"""The blob that holds all of a checkpoint's indexes, one after the other, in frames."""

from __future__ import annotations

import io
import struct
from collections.abc import Iterable, Iterator

import xxhash

from tardis.checkpoint.keys import Key
from tardis.checkpoint.manifest import Manifest, damaged, open_sized
from tardis.checkpoint.packs import frames
from tardis.checkpoint.packs import index as indexes
from tardis.checkpoint.packs.frames import Codec
from tardis.checkpoint.packs.index import Index, Pack
from tardis.linux import worker
from tardis.store.blobs import Blobs, Bytes

# Before each frame: its size as it is stored, and once it is decoded.
_SIZES = struct.Struct("<II")


def write(sections: Iterable[Index], key: Key | None, blobs: Blobs) -> tuple[str, Pack]:
    codec, digest, size = Codec(key), xxhash.xxh3_128(), 0
    parts = (memoryview(part) for each in sections for part in each.encode())
    pieces = (part[at : at + frames.SIZE] for part in parts for at in range(0, len(part), frames.SIZE))
    with blobs.create(name := f"index-{codec.salt}-0") as append:
        for number, piece in enumerate(pieces):
            frame = codec.encode(number, piece, compress=True)
            append(data := _SIZES.pack(len(frame), len(piece)) + frame)
            digest.update(data)
            size += len(data)
    return name, Pack(size, digest.hexdigest())


def read(manifest: Manifest, key: Key | None, blobs: Blobs) -> list[Index]:
    """Raises RestoreError unless they are whole, and have just the files and packs of the manifest."""
    assert manifest.contents
    name, sections = manifest.contents.index_name, list[Index]()
    with open_sized(blobs, name, manifest.files[name].size) as file:
        raw = file.read()
    try:
        if xxhash.xxh3_128_hexdigest(raw) != manifest.files[name].checksum:
            raise ValueError("its checksum does not match")
        stream = _Stream(_frames(memoryview(raw), Codec(key, name)))
        while not stream.has_ended():
            sections.append(section := indexes.decode(stream.read))
            section.check_whole()
        sizes = [item for each in sections for item in each.files.items()]
        if sorted(sizes) != sorted(manifest.contents.sizes.items()):
            raise ValueError("its files are not the manifest's")
        listed = {each: Pack(file.size, file.checksum) for each, file in manifest.files.items()}
        del listed[name]
        if {each: pack for section in sections for each, pack in section.packs.items()} != listed:
            raise ValueError("its packs are not the manifest's")
    except ValueError as error:
        raise damaged(f"its index: {error}") from None
    return sections


def _frames(raw: memoryview, codec: Codec) -> Iterator[Bytes]:
    number = 0
    while raw:
        if len(raw) < _SIZES.size:
            raise ValueError("it is cut short")
        stored, size = _SIZES.unpack_from(raw)
        if not 0 < size <= frames.SIZE or stored > len(raw) - _SIZES.size:
            raise ValueError("a frame has the wrong size")
        worker.pulse()
        yield codec.decode(number, raw[_SIZES.size : _SIZES.size + stored], size)
        raw, number = raw[_SIZES.size + stored :], number + 1


class _Stream:
    def __init__(self, pieces: Iterator[Bytes]) -> None:
        self._pieces, self._piece, self._size = pieces, io.BytesIO(), 0

    def has_ended(self) -> bool:
        if self._piece.tell() == self._size:
            piece = next(self._pieces, b"")
            self._piece, self._size = io.BytesIO(piece), len(piece)
        return not self._size

    def read(self, size: int) -> bytes:
        data = b""
        while len(data) < size and not self.has_ended():
            data += self._piece.read(size - len(data))
        return data
