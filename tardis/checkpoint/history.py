"""How a job's restores have gone: kept with the job, since the next one may be on another node."""

from __future__ import annotations

import contextlib
import json
from dataclasses import dataclass

from tardis import files, records
from tardis.checkpoint.claim import Claim
from tardis.checkpoint.store import Store

VERSION = 1
MAX_CRASHES = 3
CRASH_WINDOW = 60
_NAME = "restores.json"


@dataclass(frozen=True)
class History:
    # The id of the checkpoint that was last restored.
    restored: str | None = None
    # Restores in a row that crashed, unasked, within CRASH_WINDOW.
    crashes: int = 0


def read(store: Store) -> History:
    try:
        return records.load(History, files.read_json(store.home / _NAME))
    except (FileNotFoundError, ValueError):
        return History()


def write(claim: Claim, history: History) -> None:
    """A full disk must not stop a restore, so a failure here only loses the count."""
    with contextlib.suppress(OSError):
        if history == History():
            (claim.store.home / _NAME).replace(claim.fence / _NAME)
        else:
            (claim.fence / _NAME).write_text(json.dumps({"version": VERSION, **records.dump(history)}))
            (claim.fence / _NAME).replace(claim.store.home / _NAME)
