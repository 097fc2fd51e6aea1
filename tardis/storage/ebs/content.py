"""What a mounted volume holds. It is deleted only if that is nothing, so anything unknown counts."""

from __future__ import annotations

from pathlib import Path

from tardis.storage import policy
from tardis.storage.base import JobStorage
from tardis.storage.ebs import holdings
from tardis.store import posix


def of(storage: JobStorage) -> str:
    point = storage.store.directory.parent
    has_checkpoint, frame, scraps = posix.footprint(storage.store.directory, storage.job)
    if has_checkpoint:
        return holdings.CHECKPOINT
    skeleton = {point / "lost+found", *frame, storage.work, *storage.work.parents}
    # Where Tardis keeps notes of its own, and what it has thrown away.
    ours = scraps | {storage.work.parent: (".trash-*",), storage.work.parent.parent: (policy.WORK_MARK,)}
    # An undo record is of no use without a checkpoint.
    ours[point] = (*ours.get(point, ()), ".tardis-writes")

    def is_bare(directory: Path) -> bool:
        return all(
            any(map(entry.match, ours.get(directory, ())))
            or (entry in skeleton and entry.is_dir() and not entry.is_symlink() and is_bare(entry))
            for entry in directory.iterdir()
        )

    return holdings.NOTHING if is_bare(point) else holdings.RESULTS
