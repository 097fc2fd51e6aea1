"""What every kind of store logs."""

from __future__ import annotations

from tardis import log
from tardis.store.model import Kind, Note


def set_aside(name: str, location: object, note: Note) -> None:
    if Kind.with_note(note) == Kind.ASIDE:
        log.warning(
            "checkpoint.set_aside",
            f"a checkpoint was set aside as {name}: {note.message}",
            reason=note.reason,
            path=location,
            hint="`tardis recover` brings it back",
        )
