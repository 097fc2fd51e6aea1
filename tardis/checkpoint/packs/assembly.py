"""Finishing a checkpoint: the last packs, compaction, the packs that it shares, and the index."""

from __future__ import annotations

import functools
import time
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from tardis.checkpoint.manifest import ALGORITHM, Contents, File, PackCheck
from tardis.checkpoint.packs import compaction, index_blob
from tardis.checkpoint.packs.images import Images
from tardis.checkpoint.packs.index import Index, Pack
from tardis.checkpoint.packs.pages import Writer
from tardis.checkpoint.packs.sections import IMAGES, Sections, Spool
from tardis.store.blobs import Blobs


class Base(NamedTuple):
    """The checkpoint that a new one builds on."""

    blobs: Blobs
    checks: dict[str, PackCheck]


class Assembly:
    """For one worker. `images` takes memory as CRIU sends it."""

    def __init__(self, sections: Sections, base: Base | None, *, spool: bool) -> None:
        self._sections, self._base = sections, base
        self._index = (before := sections.load(IMAGES)).successor()
        self._spool = Spool(sections, self._index, wait=spool)
        self._writer = Writer(self._index, before, self._spool.put)
        self.images = Images(self._writer)

    def finish(self, paths: Iterable[Path], *, in_a_hurry: bool = False) -> tuple[dict[str, File], Contents]:
        """Add these files, and each tree whose listing is among them. Returns what the manifest needs."""
        self._spool.drain()
        self.images.add_files(paths)
        self._writer.flush()
        self._spool.close()
        del self.images, self._writer
        indexes = [self._index]
        for path in sorted(self._sections.directory.glob("*.index")):
            if path.stem != IMAGES and f"{path.stem}.json" in self._index.files:
                indexes.append(index := self._sections.load(path.stem))
                (spool := Spool(self._sections, index, wait=False)).drain()
                spool.close()
        for index in indexes:
            self._compact(index, compaction.IN_A_HURRY if in_a_hurry else compaction.USUAL)
        return self._publish(indexes)

    def _compact(self, index: Index, ratio: float) -> None:
        if chosen := compaction.choose(index, set(self._base.checks if self._base else ()), ratio):
            assert self._base
            packer = functools.partial(self._sections.packer, index)
            compaction.rewrite(index, chosen, self._base.blobs, self._sections.key, packer)

    def _publish(self, indexes: list[Index]) -> tuple[dict[str, File], Contents]:
        blobs, old = self._sections.blobs(), self._base.checks if self._base else {}
        packs = {name: pack for index in indexes for name, pack in index.packs.items()}
        name, written = index_blob.write(indexes, self._sections.key, blobs)
        tags = blobs.tags()
        # Files and memory that were sent ahead, and have changed since, may have filled whole packs.
        if unused := tags.keys() - packs.keys() - {name}:
            blobs.remove(unused)
        if self._base and (shared := packs.keys() & old.keys()):
            blobs.share(self._base.blobs, shared)
        checks = {each: old.get(each) or PackCheck(tags[each], time.time()) for each in packs}
        packs[name] = written
        sizes = {file: size for index in indexes for file, size in index.files.items()}
        new_bytes = sum(pack.size for each, pack in packs.items() if each not in old)
        return as_files(packs), Contents(name, sizes, checks, new_bytes)


def as_files(packs: dict[str, Pack]) -> dict[str, File]:
    """As a manifest lists them."""
    return {name: File(size, digest, ALGORITHM, "identity", size) for name, (size, digest) in packs.items()}
