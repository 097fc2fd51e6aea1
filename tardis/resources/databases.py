"""Open SQLite databases with a rollback journal. SQLite refuses to write one whose inode number has changed.

No file system lets that number be chosen, so this can only be foretold.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from tardis import log, process
from tardis.checkpoint.findings import Finding, Verdict
from tardis.records import stored
from tardis.resources import descriptors, details
from tardis.resources.base import Resource
from tardis.resources.descriptors import Descriptor
from tardis.resources.situation import Restoring, Saving

_DETAILS = "databases"
_MAGIC, _JOURNAL_MODE_AT, _ROLLBACK = b"SQLite format 3\0", 18, b"\1"
_REMEDY = "Use PRAGMA journal_mode=WAL, or keep the database on a shared volume that is not saved"


@stored("inodes")
class Inodes(NamedTuple):
    inodes: dict[str, int]


class Databases(Resource):
    def inspect(self, saving: Saving) -> Iterator[Finding]:
        message = "in a new container SQLite will refuse to write to {}, until the job opens it again"
        return (held.finding("sqlite", Verdict.WRONG, message, _REMEDY) for held in _open(saving))

    def save(self, saving: Saving) -> Mapping[str, object]:
        if inodes := {held.target: os.stat(held.link).st_ino for held in _open(saving)}:
            details.write(saving.images, _DETAILS, Inodes(inodes))
        return {}

    def processes_made(self, restoring: Restoring, pid: int) -> None:
        if then := details.read(restoring.images, _DETAILS, Inodes):
            links = {each.target: each.link for each in descriptors.of([pid, *process.descendants(pid)])}
            for path in then.inodes.keys() & links.keys():
                if os.stat(links[path]).st_ino != then.inodes[path]:
                    message = (
                        f"{path} is a copy, so SQLite will refuse to write to it until the job opens it again"
                    )
                    log.warning("restore.database_moved", message, path=path, hint=_REMEDY)


def _open(saving: Saving) -> Iterator[Descriptor]:
    for held in saving.descriptors:
        is_candidate = held.flags & os.O_RDWR and not held.is_deleted and saving.is_made_anew(held)
        if is_candidate and os.path.isfile(held.link):
            with open(held.link, "rb", buffering=0) as file:
                header = file.read(_JOURNAL_MODE_AT + 1)
            if header.startswith(_MAGIC) and header[_JOURNAL_MODE_AT:] == _ROLLBACK:
                yield held
