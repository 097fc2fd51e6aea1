"""The file that holds a job's History."""

from __future__ import annotations

import contextlib
import json

from tardis import files, records
from tardis.store.model import History
from tardis.store.posix import absence
from tardis.store.posix.claim import Claim
from tardis.store.posix.layout import Layout

VERSION = 1
_NAME = "restores.json"


def read(store: Layout) -> History:
    try:
        return records.load(History, absence.checked(files.read_json, store.home / _NAME))
    except (FileNotFoundError, ValueError):
        return History()


def write(claim: Claim, history: History) -> None:
    with contextlib.suppress(OSError):
        if history == History():
            (claim.store.home / _NAME).replace(claim.staging / _NAME)
        else:
            (claim.staging / _NAME).write_text(json.dumps({"version": VERSION, **records.dump(history)}))
            (claim.staging / _NAME).replace(claim.store.home / _NAME)
