"""Making an encrypted copy of something that was stored without a key."""

from __future__ import annotations

import copy
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from tardis.checkpoint import checksums, sealing
from tardis.checkpoint.keys import Key
from tardis.checkpoint.manifest import Contents, File, Manifest, PackCheck, open_file
from tardis.checkpoint.packs import index_blob, unpacking
from tardis.checkpoint.packs.assembly import Assembly, as_files
from tardis.checkpoint.packs.packer import Packer
from tardis.checkpoint.packs.sections import Sections
from tardis.store.blobs import Blobs, copy_stream

_Stored = tuple[dict[str, File], Contents]


def encrypt(source: Blobs, found: Manifest, key: Key, target: Blobs, scratch: Path) -> None:
    """The copy keeps its id, by which containers know it. Raises RestoreError if `source` is damaged.

    Only format 1 needs room in `scratch`. A manifest without files stands for whatever `source` has.
    """
    files, contents = (
        _repack(source, found, key, target) if found.contents else _pack(source, found, key, target, scratch)
    )
    sealing.put(replace(found, files=files, contents=contents, key=key.id), key, target)


def _repack(source: Blobs, found: Manifest, key: Key, target: Blobs) -> _Stored:
    """Each frame keeps its number, so no page's location changes."""
    assert found.contents
    indexes = index_blob.read(found, None, source)
    for index in indexes:
        before = copy.copy(index)
        index.frames, index.packs = {}, {}
        packer = Packer(index, target, key, compress=True)
        for number, data in unpacking.read_frames(before, before.frames, source, None):
            packer.put(number, data)
        packer.finish()
    packs = {name: pack for index in indexes for name, pack in index.packs.items()}
    index_name, written = index_blob.write(indexes, key, target)
    tags = target.tags()
    checks = {name: PackCheck(tags[name], time.time()) for name in packs}
    packs[index_name] = written
    size = sum(each.size for each in packs.values())
    return as_files(packs), Contents(index_name, found.contents.sizes, checks, size)


def _pack(source: Blobs, found: Manifest, key: Key, target: Blobs, scratch: Path) -> _Stored:
    with tempfile.TemporaryDirectory(prefix=".tardis-", dir=scratch) as name:
        (plain := Path(name, "plain")).mkdir()
        if found.files:
            checksums.verify(source, found, plain)
        else:
            for each in source.names():
                with open_file(source, each) as file, (plain / each).open("xb") as copied:
                    copy_stream(file, copied.write)
        sections = Sections(Path(name), lambda: target, key, compress=True)
        return Assembly(sections, None, spool=False).finish(list(plain.iterdir()))
