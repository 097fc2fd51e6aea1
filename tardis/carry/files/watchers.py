"""The watchers of a container's volumes, and this node's notes of where they keep undo records."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tardis import files, log, store
from tardis.bundle.config import Bundle
from tardis.bundle.job import Job
from tardis.carry import details
from tardis.errors import Reason, TardisError
from tardis.linux import worker
from tardis.linux.process import Process
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.records import stored
from tardis.store.model import Location
from tardis.undo import link, volumes
from tardis.undo.place import Site
from tardis.undo.volumes import Watched

_PURGE = 3600


@stored("volume store job run")
class WatcherNote(NamedTuple):
    volume: Watched
    store: Location
    job: Job
    run: str


def late() -> TardisError:
    return TardisError("a volume of the job's does not answer", reason=Reason.STORAGE_STALLED)


def volumes_of(bundle: Bundle, repeatable: Sequence[str], job: str, node: Node) -> list[Watched]:
    if not volumes.candidates(bundle, repeatable):
        return []
    return worker.bounded(partial(volumes.watched, bundle, repeatable, job), node.store_timeout, late())


def start(
    record: Record,
    volume: Watched,
    init: Process,
    node: Node,
    launch: link.Launch | None = None,
    mark: str | None = None,
) -> str:
    """What is in the way, or nothing. `mark` is that of the checkpoint that the job has come from."""
    was_watched = any(
        (n.volume.key, n.run) == (volume.key, record.run) for _, n in _read_notes(node, record.job)
    )
    files.make_private_directory(notes := _notes(node))
    details.write(notes, volume.key, WatcherNote(volume, record.storage.store, record.job, record.run))
    has_lapsed = was_watched and not mark and bool(record.checkpoint)
    return (launch or link.Launch()).watch(volume, init, mark, node.store_timeout, has_lapsed=has_lapsed)


def start_all(record: Record, bundle: Bundle, init: Process, node: Node) -> None:
    found = volumes_of(bundle, record.options.repeatable_writes, str(record.job), node)
    for volume, launch in [(each, link.Launch()) for each in found]:
        start(record, volume, init, node, launch)


def killed(record: Record, node: Node) -> list[Watched]:
    """The volumes whose watcher and guard are both gone, so that nobody has said that in their records."""
    return [
        note.volume
        for _, note in _read_notes(node, record.job)
        if note.run == record.run
        and link.socket_path(note.volume, node.state_dir).exists()
        and link.has_ended(note.volume, node.state_dir, 0)
    ]


def replace_killed(record: Record, node: Node) -> None:
    with node.state.exclusive(record.container, node.checkpoint_timeout):
        record = node.state.latest(record)
        for volume in killed(record, node) if record.alive() else ():
            assert record.init
            start(record, volume, record.init, node)


def clear_away(record: Record, node: Node) -> None:
    for path, note in _read_notes(node, record.job):
        if (note.job, note.store) == (record.job, record.storage.store):
            with log.tolerated("storage.cleanup_failed", f"the undo record of {note.volume.root} was left"):
                link.has_ended(note.volume, node.state_dir, 1)
                _remove(path, note, node)


def sweep(node: Node) -> None:
    """Remove the records of jobs that no longer have any checkpoint, as far as this node reaches them."""
    notes = list(_read_notes(node))
    here = {record.job for record in node.state.records()}
    for path, note in notes:
        with contextlib.suppress(TardisError, OSError):
            if note.job in here:
                continue
            if not worker.bounded(note.volume.root.exists, node.store_timeout, late()):
                path.unlink()
                continue
            head = store.open_job(note.store, note.job, node.store_timeout).head()
            if not (head.current or head.aside or head.kept or head.claim):
                _remove(path, note, node)


def _remove(path: Path, note: WatcherNote, node: Node) -> None:
    from tardis.undo.journal import UndoRecord

    def removing() -> Iterator[None]:
        return UndoRecord(Site(note.volume, node.state_dir)).removing()

    def begin() -> bool:
        with contextlib.suppress(FileNotFoundError):
            return next(removing(), False) is None
        return False

    if worker.bounded(begin, node.store_timeout, late()):
        worker.in_background(lambda: list(removing()), _PURGE)
    path.unlink(missing_ok=True)


def _notes(node: Node) -> Path:
    return node.state_dir / "watchers"


def _read_notes(node: Node, job: Job | None = None) -> Iterator[tuple[Path, WatcherNote]]:
    for path in _notes(node).glob(f"{volumes.digest(str(job)) if job else ''}*.json"):
        with contextlib.suppress(TardisError):
            if note := details.read(path.parent, path.stem, WatcherNote):
                yield path, note
