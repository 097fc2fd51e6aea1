"""Between the entries that callers name, and the paths that they have in a store's directory."""

from __future__ import annotations

import os
from pathlib import Path

from tardis.linux import worker
from tardis.store.interface import Named
from tardis.store.model import Entry, Kind, Location
from tardis.store.posix import absence, notes
from tardis.store.posix.layout import Layout


def path_of(layout: Layout, entry: Named) -> Path:
    link = layout.link
    is_foreign = entry.kind == Kind.CURRENT and entry.name == link.name and not link.is_symlink()
    return link if is_foreign else layout.home / entry.name


def at(layout: Layout, kind: Kind, path: Path) -> Entry:
    """ASIDE stands for any earlier checkpoint, and SAVED for any files."""
    placed_by, note = layout.link if kind == Kind.CURRENT else path, None
    if kind == Kind.ASIDE:
        placed_by, kind = notes.path_of(path), Kind.with_note(note := notes.read(path))
    elif path.name.startswith("results-") and kind != Kind.CURRENT:
        kind = Kind.RESULTS
    return Entry(kind, path.name, Location(path), mtime(path), mtime(placed_by), note, path == layout.link)


def mtime(path: Path) -> float:
    worker.pulse()
    return found.st_mtime if (found := absence.unless_absent(os.lstat, path)) else 0
