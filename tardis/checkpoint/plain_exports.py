"""Exports that need no Tardis: a tar of files that stock CRIU and tar can read."""

from __future__ import annotations

import contextlib
import tarfile
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from tardis import store
from tardis.bundle.job import Job
from tardis.checkpoint import exports, manifest, publish, reading, sealing
from tardis.checkpoint.keys import Keys
from tardis.checkpoint.manifest import Manifest
from tardis.layer import archive
from tardis.store.blobs import Blobs


def checkpoint(
    blobs: Blobs, job: Job, keys: Keys, scratch: Path, fd: int, begin: Callable[[], None]
) -> Manifest:
    """It is an export of format 1, with nothing compressed but the archives, so `import` takes it too."""
    found = sealing.unseal(manifest.load(blobs), job, keys)
    plain = store.in_directory(directory := _unpacked(blobs, found, keys, scratch))
    late = publish.add(directory, plain, filter(plain.has, publish.LATE))
    listed = publish.publish(directory, plain, False, lambda: True) | late
    sealing.put(replace(found, files=listed, contents=None, key=None), None, plain)
    return exports.export(plain, fd, begin)


def files(blobs: Blobs, job: Job, keys: Keys, scratch: Path, fd: int, begin: Callable[[], None]) -> Manifest:
    """Those of an entry that is no checkpoint."""
    found = sealing.unseal(manifest.load(blobs), job, keys) if blobs.has(manifest.NAME) else None
    source = store.in_directory(_unpacked(blobs, found, keys, scratch)) if found else blobs
    begin()
    with contextlib.closing(exports.Output(fd)) as output, tarfile.open(None, "w|", output) as packed:  # type: ignore[call-overload]
        for name in sorted(source.names()):
            with source.open(name) as file:
                member = tarfile.TarInfo(name)
                member.size, member.mode = manifest.size_of(file), 0o600
                packed.addfile(member, file)
    return found or manifest.of_files(job, "")


def _unpacked(blobs: Blobs, found: Manifest, keys: Keys, scratch: Path) -> Path:
    reading.unpack(blobs, found, keys, directory := Path(tempfile.mkdtemp(dir=scratch)))
    for path in list(directory.glob("*.tar")):
        archive.compress(directory, path.stem)
    return directory
