"""The files that a checkpoint or restore has on this node while it runs, and what is kept of them."""

from __future__ import annotations

import contextlib
import os
import zlib
from pathlib import Path

from tardis import files
from tardis.bundle import config, edits
from tardis.bundle.job import Job
from tardis.criu import steering
from tardis.errors import ConfigError
from tardis.linux import libc, worker
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.store.model import Location

_LOG_TAIL = 4 << 20


def make(record: Record, node: Node) -> Path:
    """An empty directory for one operation."""
    path = node.state.scratch(record.container)
    files.remove_tree(path)
    path.mkdir(0o700)
    return path


def reset_criu_config(record: Record, node: Node) -> None:
    """An engine's own checkpoint must find CRIU as it would without us."""
    path = node.state.criu_config(record.container)
    try:
        steering.configure(path, edits.inherited_criu_config(config.read(record.bundle).spec))
    except (ConfigError, OSError):
        path.unlink(missing_ok=True)


def clear(record: Record, node: Node, *also: Path) -> None:
    _discard([node.state.scratch(record.container), *also], node)
    reset_criu_config(record, node)


def fetched(job: Job, store: Location, node: Node) -> Path:
    """Where the job's checkpoint is put together. It outlasts a create that is killed."""
    return node.state_dir / "fetched" / f"{_short_name(job)}-{zlib.crc32(os.fsencode(store)):08x}"


def drop_fetched(job: Job, store: Location, node: Node, *, but: Path | None = None) -> None:
    unmount_fetched(home := fetched(job, store, node), but=but)
    _discard([each for each in home.glob("*") if each != but] if but else [home] * home.exists(), node)


def unmount_fetched(home: Path, *, but: Path | None = None) -> None:
    """Free the memory in which pages have waited for CRIU."""
    for point in home.glob("*/images/pages"):
        if point.parent.parent != but:
            with contextlib.suppress(OSError):
                libc.detach_mount(point)


def _discard(paths: list[Path], node: Node) -> None:
    """Freeing a large file takes a while, so that is done in the background."""
    trash = node.state_dir / "trash" / os.urandom(8).hex()
    try:
        if paths := [path for path in paths if not files.remove_small_tree(path)]:
            trash.mkdir(0o700, parents=True)
            for path in paths:
                path.rename(trash / path.name)
            worker.in_background(lambda: files.remove_tree(trash), 3600)
    except OSError:
        for path in paths:
            files.remove_tree(path)


def _short_name(job: Job) -> str:
    return f"{job.path.name[:200]}-{zlib.crc32(bytes(job.path)):08x}"


def trim_log(criu_log: Path) -> None:
    """Free the room of all but its end. CRIU logs several lines for each page that processes share."""
    with contextlib.suppress(OSError), criu_log.open("r+b") as file:
        if (size := file.seek(0, os.SEEK_END)) > 2 * _LOG_TAIL:
            libc.punch_hole(file.fileno(), 0, size - _LOG_TAIL)


def log_tail(criu_log: Path) -> bytes:
    with files.open_regular(criu_log) as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _LOG_TAIL))
        return file.read(_LOG_TAIL)


def keep_log(criu_log: Path, record: Record, node: Node) -> str:
    """Keep the end of CRIU's log of a failure, one for each job and kind. Returns a hint that names it."""
    name = f"{_short_name(record.job)}-{criu_log.name}"
    try:
        tail = log_tail(criu_log)
        files.make_private_directory(node.state_dir / "failures")
        files.write_atomic(node.state_dir / "failures" / name, tail, durable=False)
    except OSError:
        return ""
    return f"CRIU's log is {node.state_dir / 'failures' / name}"
