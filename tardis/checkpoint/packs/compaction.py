"""Rewriting the packs that are mostly dead, so that a checkpoint's size stays near that of its pages."""

from __future__ import annotations

import re
from array import array
from collections import Counter
from collections.abc import Callable

from tardis.checkpoint.keys import Key
from tardis.checkpoint.packs import unpacking
from tardis.checkpoint.packs.frames import PAGE, PAGES
from tardis.checkpoint.packs.index import Index
from tardis.checkpoint.packs.packer import Packer
from tardis.checkpoint.packs.pages import Frames
from tardis.store.blobs import Blobs

# Stored bytes for each live one. The rest of "twice" is for what only an older checkpoint still has.
USUAL, IN_A_HURRY = 1.3, 2.0
# So many small packs are made into one.
_SMALL, _MAX_SMALL = 1 << 20, 16


def choose(index: Index, old: set[str], ratio: float) -> set[str]:
    """Drop what no page is in, and return those of the `old` packs that are to be rewritten."""
    index.keep_frames(uses := index.uses())
    live = Counter[str]()
    for number, frame in index.frames.items():
        live[frame.pack] += frame.size * min(uses[number], frame.pages) // frame.pages
    candidates = sorted(old & index.packs.keys(), key=lambda name: live[name] / index.packs[name].size)
    small = {name for name in candidates if index.packs[name].size < _SMALL}
    chosen = small if len(small) > _MAX_SMALL * (1 if ratio == USUAL else 4) else set()
    excess = sum(pack.size for pack in index.packs.values()) - ratio * live.total()
    for name in candidates:
        if excess > 0 and (dead := index.packs[name].size - live[name]) > index.packs[name].size // 8:
            chosen.add(name)
            excess -= dead
    return chosen


def rewrite(
    index: Index, packs: set[str], blobs: Blobs, key: Key | None, packer: Callable[[], Packer]
) -> None:
    """Raises RestoreError if one of `packs`, which are in `blobs`, turns out to be damaged."""
    doomed = {number for number, frame in index.frames.items() if frame.pack in packs}
    rows, target = unpacking.rows(index, doomed), packer()
    frames = Frames(index, target.put)
    for number, data in unpacking.read_frames(index, doomed, blobs, key):
        # Several processes may have one page, which is to stay one.
        places, used, moved = (
            list(unpacking.triples(rows.pop(number))),
            bytearray(PAGES),
            array("I", [0]) * PAGES,
        )
        for _, slot, count in places:
            used[slot : slot + count] = b"\1" * count
        for run in re.finditer(b"\1+", used):
            moved[run.start() : run.end()] = frames.add(data[run.start() * PAGE : run.end() * PAGE])
        for position, slot, count in places:
            index.locations[position : position + count] = moved[slot : slot + count]
    frames.flush()
    target.finish()
    index.keep_frames(index.frames.keys() - doomed)
