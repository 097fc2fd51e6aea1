"""Result files that the job has open in its work directory. A restore cuts off what was appended since."""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from tardis import files, log, worker
from tardis.bundle import edits
from tardis.bundle.config import Bundle
from tardis.errors import ClaimError, LayerError, Reason, RestoreError
from tardis.resources import fencing
from tardis.resources.base import Resource
from tardis.resources.plan import Plan
from tardis.resources.processes import descriptors, tree
from tardis.store.interface import Lease
from tardis.store.model import LeaseId

if TYPE_CHECKING:
    from tardis.resources.situation import Saving

INDEX = "tails.json"
_VERSION = 1
_PATIENCE = 60


class OpenFiles(Resource):
    def save(self, saving: Saving) -> Mapping[str, object]:
        work = edits.added_workdir(saving.bundle.spec)
        if not work or saving.binds[work["destination"]].is_saved:
            return {}
        return {
            "open_files": open_for_writing(tree(saving.running), work["destination"], Path(work["source"]))
        }

    def put_in(self, plan: Plan, bundle: Bundle, undo_dir: Path) -> None:
        if plan.work:
            cut(plan.work, plan.open_files, undo_dir, fencing.lease_for_restore(plan))

    def displaced(self, plan: Plan, undo_dir: Path, checkpoint: str | None) -> list[Path]:
        return list(undo_dir.glob("tail*"))

    def roll_back(self, plan: Plan, undo_dir: Path, bundle: Bundle | None, held: LeaseId | None) -> None:
        if not (work := plan.work) or not (undo_dir / INDEX).exists():
            return
        lease = fencing.lease_for_rollback(plan, held)
        late = LayerError(f"the work directory {work} does not answer", reason=Reason.STORAGE_STALLED)
        try:
            worker.bounded(lambda: put_back(work, undo_dir, lease), _PATIENCE, late)
        except ClaimError:
            abandon(undo_dir, fencing.keeping_place(undo_dir, "tails"))


def open_for_writing(pids: Sequence[int], directory: str, source: Path) -> dict[str, int]:
    """The sizes of those files below the container's `directory`, which is `source` on the host."""
    sizes = {}
    for link, target in descriptors(pids):
        # The mode of a link in /proc is the mode that the file was opened with.
        with contextlib.suppress(OSError):
            if target.startswith(directory + "/") and os.lstat(link).st_mode & stat.S_IWUSR:
                name, found = target[len(directory) + 1 :], os.stat(link)
                if stat.S_ISREG(found.st_mode) and os.path.samestat(found, os.lstat(source / name)):
                    sizes[name] = found.st_size
    return sizes


def cut(work: Path, sizes: Mapping[str, int], undo_dir: Path, lease: Lease | None = None) -> None:
    """Each tail is saved in `undo_dir` before any file is touched. Raises ClaimError if `lease` is lost."""
    grown: list[dict[str, object]] = []
    for name, size in sizes.items():
        with _opened(work, name) as file:
            now = file.seek(0, os.SEEK_END)
            if now < size:
                raise _changed(name, f"has {now} bytes and had {size}")
            if now > size:
                grown.append({"file": name, "offset": size, "tail": f"tail-{len(grown) + 1}"})
                file.seek(size)
                with (undo_dir / f"tail-{len(grown)}").open("wb") as tail:
                    import shutil

                    shutil.copyfileobj(file, tail)
                    tail.flush()
                    os.fsync(tail.fileno())
    if grown:
        files.write_json(undo_dir / INDEX, {"version": _VERSION, "tails": grown})
    for name in (str(each["file"]) for each in grown):
        with _opened(work, name) as file:
            if lease:
                lease.confirm()
            file.truncate(sizes[name])
        log.info("restore.file_cut", f"the open file {name} was cut back to {sizes[name]} bytes")


def put_back(work: Path, undo_dir: Path, lease: Lease | None = None) -> None:
    """Raises ClaimError, and writes no more, once `lease` is lost."""
    if lease:
        lease.confirm()
    for each in files.read_json(undo_dir / INDEX, 64 << 20)["tails"]:
        with _opened(work, each["file"]) as file, (undo_dir / each["tail"]).open("rb") as tail:
            file.seek(each["offset"])
            while chunk := tail.read(8 << 20):
                if lease:
                    lease.confirm()
                file.write(chunk)
                # Nothing may wait in this node's cache for a time when the job is another's.
                file.flush()
                os.fsync(file.fileno())
                worker.pulse()
    (undo_dir / INDEX).unlink()


def abandon(undo_dir: Path, keep_in: Path) -> None:
    """Keep the tails on this node, since the files that they were cut from are another container's now."""
    files.make_private_directory(keep_in)
    # The index goes last: while it is there, a rollback comes here again.
    for path in *undo_dir.glob("tail-*"), undo_dir / INDEX:
        import shutil

        shutil.move(path, keep_in / path.name)
    message = (
        f"the job is no longer this container's, so the ends that were cut from its files are in {keep_in}"
    )
    log.warning("restore.tails_kept", message, reason="claim_lost", path=keep_in)


def _changed(name: str, how: str) -> RestoreError:
    message = f"the open file {name} of the work directory changed after the checkpoint: it {how}"
    return RestoreError(message, reason="file_changed")


@contextlib.contextmanager
def _opened(work: Path, name: str) -> Iterator[BinaryIO]:
    """The container owns these names, so no link is followed and nothing but a file is opened."""
    with contextlib.ExitStack() as stack:
        stack.callback(os.close, fd := os.open(work, os.O_PATH | os.O_DIRECTORY))
        try:
            for part in name.split("/"):
                files.revalidate(Path(f"/proc/self/fd/{fd}"))
                stack.callback(os.close, fd := os.open(part, os.O_PATH | os.O_NOFOLLOW, dir_fd=fd))
        except (FileNotFoundError, NotADirectoryError):
            raise _changed(name, "is gone") from None
        if not stat.S_ISREG(os.fstat(fd).st_mode):
            raise _changed(name, "is no longer a regular file")
        with open(f"/proc/self/fd/{fd}", "r+b") as file:
            yield file
