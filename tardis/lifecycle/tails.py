"""Cutting a job's open result files back to their size at the checkpoint, and undoing that."""

from __future__ import annotations

import contextlib
import os
import shutil
import stat
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

from tardis import files, log, worker
from tardis.checkpoint.claim import Claim
from tardis.errors import RestoreError

INDEX = "tails.json"
_VERSION = 1


def cut(work: Path, sizes: Mapping[str, int], undo_dir: Path, claim: Claim | None = None) -> None:
    """Each tail is saved in `undo_dir` before any file is touched. Raises ClaimError if `claim` is lost."""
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
                    shutil.copyfileobj(file, tail)
                    tail.flush()
                    os.fsync(tail.fileno())
    if grown:
        files.write_json(undo_dir / INDEX, {"version": _VERSION, "tails": grown})
    for name in (str(each["file"]) for each in grown):
        with _opened(work, name) as file:
            if claim:
                claim.confirm()
            file.truncate(sizes[name])
        log.info("restore.file_cut", f"the open file {name} was cut back to {sizes[name]} bytes")


def put_back(work: Path, undo_dir: Path, claim: Claim | None = None) -> None:
    """Raises ClaimError, and writes no more, once `claim` is lost."""
    if claim:
        claim.confirm()
    for each in files.read_json(undo_dir / INDEX, 64 << 20)["tails"]:
        with _opened(work, each["file"]) as file, (undo_dir / each["tail"]).open("rb") as tail:
            file.seek(each["offset"])
            while chunk := tail.read(8 << 20):
                if claim:
                    claim.confirm()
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
