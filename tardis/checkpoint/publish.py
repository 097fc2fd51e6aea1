"""Turning the files of a dump into those of a generation: hashed, perhaps compressed, and synced."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import BinaryIO

import xxhash

from tardis import compression, files
from tardis.checkpoint.manifest import ALGORITHM, SUFFIXES, File
from tardis.linux import process, worker
from tardis.store.blobs import Blobs
from tardis.write_back import WriteBack

# CRIU still writes these after the commit.
LATE = "dump.log", "stats-dump"
CHUNK = 1 << 20
_THREADS = 4
_LARGE = 8 << 20


def publish(source: Path, target: Blobs, compress: bool, complete: Callable[[], bool]) -> dict[str, File]:
    """Store all of `source` but the late files. `target` may be in `source` itself, if nothing is compressed.

    Until `complete`, the dump is still being written. CRIU only appends to its files of pages, so the
    large ones are taken as they grow.
    """
    tasks: dict[str, Future[File]] = {}

    def start(name: str) -> None:
        encoding = "zstd" if compress and name.startswith(("pages-", "ghost-file-")) else "identity"
        tasks[name] = pool.submit(_store, source / name, target, encoding, complete)

    with ThreadPoolExecutor(_THREADS) as pool:
        while not process.wait_until(complete, 0.02):
            for path in source.glob("pages-*.img"):
                if path.name not in tasks and path.stat().st_size > _LARGE:
                    start(path.name)
        for name in sorted(set(os.listdir(source)) - tasks.keys() - set(LATE)):
            start(name)
        return {name: tasks[name].result() for name in sorted(tasks)}


def add(source: Path, target: Blobs, names: Iterable[str]) -> dict[str, File]:
    return {name: _store(source / name, target, "identity", lambda: True) for name in names}


def _store(path: Path, target: Blobs, encoding: str, complete: Callable[[], bool]) -> File:
    digest, size = xxhash.xxh3_128(), 0
    with files.open_regular(path) as reader:
        is_in_place = path.parent == target.directory
        with _synced(reader) if is_in_place else target.create(path.name + SUFFIXES[encoding]) as append:
            chunks = _follow(lambda: reader.read(CHUNK), complete)
            for chunk in _compressed(chunks) if encoding == "zstd" else chunks:
                digest.update(chunk)
                size += len(chunk)
                append(chunk)
        return File(size, digest.hexdigest(), ALGORITHM, encoding, reader.tell())


@contextlib.contextmanager
def _synced(file: BinaryIO) -> Iterator[Callable[[bytes], None]]:
    """Like Blobs.create, for a file that CRIU has written to the store itself."""
    behind = WriteBack(file.fileno())
    yield lambda chunk: behind.advance(len(chunk))
    behind.finish()


def _follow(read: Callable[[], bytes], complete: Callable[[], bool]) -> Iterator[bytes]:
    last_round = False
    while True:
        if chunk := read():
            worker.pulse()
            yield chunk
        elif last_round:
            return
        else:
            last_round = process.wait_until(complete, 0.01)


def _compressed(chunks: Iterator[bytes]) -> Iterator[bytes]:
    frame = compression.compressor().compressobj()
    yield from map(frame.compress, chunks)
    yield frame.flush()
