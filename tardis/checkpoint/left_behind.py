"""Good checkpoints that a job was started afresh beside, because a node could not restore them.

Such a checkpoint is kept from `gc`, and reported, until the job has run for longer again or has finished.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace
from pathlib import Path

from tardis import log
from tardis.checkpoint import manifest
from tardis.checkpoint import store as stores
from tardis.checkpoint.claim import Claim
from tardis.checkpoint.store import Note, Store


def find(store: Store) -> dict[Path, Note]:
    noted = {each: note for each in store.generations() if (note := stores.read_note(each))}
    current = store.current() if noted else None
    return {each: note for each, note in noted.items() if note.left_behind and each != current}


def warn(store: Store) -> None:
    """Tell this node's log, which may not have seen it happen."""
    for generation, note in find(store).items():
        log.warning(
            "checkpoint.left_behind",
            describe(generation.name, note.node, note.message),
            reason="left_behind",
            path=generation,
        )


def describe(name: str, node: str, cause: str) -> str:
    return f"a run with more progress was left behind on {node}, as {name}: {cause}"


def catch_up(claim: Claim, progress: float | None) -> None:
    """The job has now been saved after `progress` seconds of running. Infinity means that it has finished."""
    with contextlib.suppress(OSError):
        for generation, note in find(claim.store).items():
            found = manifest.peek(generation)
            behind = found.progress if found and found.progress is not None else float("inf")
            if progress is not None and progress >= behind:
                stores.write_note(generation, replace(note, left_behind=False), claim.fence)
