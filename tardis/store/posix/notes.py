"""The file beside a generation that says why it is not the current one."""

from __future__ import annotations

from pathlib import Path

from tardis import files, records
from tardis.store.model import Note
from tardis.store.posix import absence

VERSION = 1


def path_of(generation: Path) -> Path:
    return generation.with_name(f"{generation.name}.aside")


def read(generation: Path) -> Note | None:
    try:
        return records.load(Note, absence.checked(files.read_json, path_of(generation)))
    except (FileNotFoundError, ValueError):
        return None


def write(generation: Path, note: Note, staging: Path | None) -> None:
    """A note that protects its generation must be written. Any other may fail, as on a full disk."""
    path = path_of(generation)
    draft = staging / path.name if staging else path
    try:
        files.write_json(draft, {"version": VERSION, **records.dump(note)}, durable=note.left_behind)
        draft.replace(path)
    except OSError:
        if note.left_behind:
            raise
