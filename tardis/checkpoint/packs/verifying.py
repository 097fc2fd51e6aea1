"""Checking all of a checkpoint: each pack and frame by its checksum, and each page by its hash.

A restore needs no page's hash. The job's next checkpoint does: it keeps any page whose hash is unchanged.
"""

from __future__ import annotations

import itertools
from collections import defaultdict

import xxhash

from tardis.checkpoint.keys import Key
from tardis.checkpoint.manifest import Manifest, damaged
from tardis.checkpoint.packs import index_blob, unpacking
from tardis.checkpoint.packs.frames import PAGE
from tardis.checkpoint.packs.index import ZERO, Frame, Index
from tardis.store.blobs import Blobs

_READERS = 4


def verify(manifest: Manifest, key: Key | None, blobs: Blobs) -> None:
    """Reads each pack once. Raises RestoreError."""
    for index in index_blob.read(manifest, key, blobs):
        _check_zeros(index)
        _check_packs(index, key, blobs)


def _check_zeros(index: Index) -> None:
    zeros = xxhash.xxh3_128_digest(bytes(PAGE), index.seed)
    for position in itertools.compress(itertools.count(), map(ZERO.__eq__, index.locations)):
        if index.hashes_at(position, 1) != zeros:
            raise damaged(f"its index takes a page of {index.name} for zeros, against that page's hash")


def _check_packs(index: Index, key: Key | None, blobs: Blobs) -> None:
    rows, frames = unpacking.rows(index), defaultdict[str, list[tuple[int, Frame]]](list)
    for number in rows:
        frames[index.frames[number].pack].append((number, index.frames[number]))

    def check(name: str) -> None:
        pack = index.packs[name]
        # One byte more, which must not be there.
        raw = unpacking.read_range(blobs, name, 0, pack.size + 1)
        if len(raw) != pack.size:
            raise damaged(f"{name} does not have the {pack.size} bytes that it should have")
        if xxhash.xxh3_128_hexdigest(raw) != pack.checksum:
            raise damaged(f"the checksum of {name} does not match")
        for number, frame in frames.get(name, ()):
            [(_, data)] = unpacking.decode([(number, frame)], raw[frame.offset :], key)
            pages = (data[at : at + PAGE] for at in range(0, len(data), PAGE))
            found = [xxhash.xxh3_128_digest(page, index.seed) for page in pages]
            for position, slot, count in unpacking.triples(rows[number]):
                if b"".join(found[slot : slot + count]) != index.hashes_at(position, count):
                    raise damaged(f"a page in {name} does not have the hash that the index gives it")

    for _ in unpacking.in_order(check, ((name,) for name in index.packs), _READERS):
        pass
