"""Turning the files of a dump into those of a generation: hashed, perhaps compressed, and synced."""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import xxhash

from tardis import compression, files, libc, worker
from tardis.checkpoint.manifest import ALGORITHM, SUFFIXES, File

# CRIU still writes these after the commit.
LATE = "dump.log", "stats-dump"
CHUNK = 1 << 20
_THREADS = 4
_LARGE = 8 << 20
_WINDOW, _MAX_DIRTY = 8 << 20, 256 << 20


def publish(source: Path, target: Path, compress: bool, complete: Callable[[], bool]) -> dict[str, File]:
    """Store all of `source` but the late files. `target` may be `source` itself, if nothing is compressed.

    Until `complete`, the dump is still being written. CRIU only appends to its files of pages, so the
    large ones are taken as they grow.
    """
    tasks: dict[str, Future[File]] = {}

    def start(name: str) -> None:
        encoding = "zstd" if compress and name.startswith(("pages-", "ghost-file-")) else "identity"
        tasks[name] = pool.submit(_store, source / name, target, encoding, complete)

    with ThreadPoolExecutor(_THREADS) as pool:
        while not complete():
            for path in source.glob("pages-*.img"):
                if path.name not in tasks and path.stat().st_size > _LARGE:
                    start(path.name)
            time.sleep(0.02)
        for name in sorted(set(os.listdir(source)) - tasks.keys() - set(LATE)):
            start(name)
        return {name: tasks[name].result() for name in sorted(tasks)}


def add(source: Path, target: Path, names: Iterable[str]) -> dict[str, File]:
    return {name: _store(source / name, target, "identity", lambda: True) for name in names}


def _store(path: Path, target: Path, encoding: str, complete: Callable[[], bool]) -> File:
    digest, size, started = xxhash.xxh3_128(), 0, 0
    with contextlib.ExitStack() as stack:
        reader = writer = stack.enter_context(files.open_regular(path))
        if path.parent != target:
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
            stored = target / (path.name + SUFFIXES[encoding])
            writer = stack.enter_context(open(os.open(stored, flags, 0o600), "wb"))
        chunks = _follow(lambda: reader.read(CHUNK), complete)
        for chunk in _compressed(chunks) if encoding == "zstd" else chunks:
            digest.update(chunk)
            size += len(chunk)
            if writer is not reader:
                writer.write(chunk)
            if size - started >= _WINDOW:
                # The disk works while we do, and the last sync is short enough not to look like a stall.
                libc.write_back(writer.fileno(), started, size - started)
                if size > _MAX_DIRTY:
                    libc.write_back(writer.fileno(), 0, size - _MAX_DIRTY, wait=True)
                started = size
        writer.flush()
        os.fsync(writer.fileno())
        worker.pulse()
        return File(size, digest.hexdigest(), ALGORITHM, encoding, reader.tell())


def _follow(read: Callable[[], bytes], complete: Callable[[], bool]) -> Iterator[bytes]:
    last_round = False
    while True:
        if chunk := read():
            worker.pulse()
            yield chunk
        elif last_round:
            return
        elif not (last_round := complete()):
            time.sleep(0.01)


def _compressed(chunks: Iterator[bytes]) -> Iterator[bytes]:
    frame = compression.compressor().compressobj()
    yield from map(frame.compress, chunks)
    yield frame.flush()
