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
from tardis.errors import RestoreError

INDEX = "tails.json"
_VERSION = 1


def cut(work: Path, sizes: Mapping[str, int], undo_dir: Path) -> None:
    """Each tail is saved in `undo_dir` before any file is touched."""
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
            file.truncate(sizes[name])
        log.info("restore.file_cut", f"the open file {name} was cut back to {sizes[name]} bytes")


def put_back(work: Path, undo_dir: Path) -> None:
    for each in files.read_json(undo_dir / INDEX, 64 << 20)["tails"]:
        with _opened(work, each["file"]) as file, (undo_dir / each["tail"]).open("rb") as tail:
            file.seek(each["offset"])
            while file.write(tail.read(8 << 20)):
                worker.pulse()
            file.flush()
            os.fsync(file.fileno())
    (undo_dir / INDEX).unlink()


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
                stack.callback(os.close, fd := os.open(part, os.O_PATH | os.O_NOFOLLOW, dir_fd=fd))
        except (FileNotFoundError, NotADirectoryError):
            raise _changed(name, "is gone") from None
        if not stat.S_ISREG(os.fstat(fd).st_mode):
            raise _changed(name, "is no longer a regular file")
        with open(f"/proc/self/fd/{fd}", "r+b") as file:
            yield file
