"""Checking every byte of a checkpoint before CRIU sees it: a truncated image makes CRIU spin forever."""

from __future__ import annotations

import contextlib
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import xxhash
import zstandard

from tardis.checkpoint.manifest import SUFFIXES, File, Manifest, damaged, open_file, open_sized
from tardis.errors import Reason, RestoreError
from tardis.linux import worker
from tardis.store.blobs import Blobs, NotABlobError

_CHUNK = 1 << 20
_SUCCESS = b"Dumping finished successfully"


def verify(blobs: Blobs, manifest: Manifest | None, copy_to: Path | None = None) -> None:
    """Raise RestoreError unless the checkpoint is whole. `copy_to` gets its files, decoded, on the way."""
    if manifest is None:
        _check_dump_log(blobs)
        if copy_to:
            for name in blobs.names():
                with (
                    contextlib.suppress(NotABlobError),
                    blobs.open(name) as source,
                    (copy_to / name).open("xb") as copy,
                ):
                    while copy.write(source.read(_CHUNK)):
                        worker.pulse()
        return
    listed = manifest.stored_files.keys()
    # CRIU and the hook go by names, and would use these unchecked.
    if unlisted := {name for name in blobs.names() if name.endswith((".img", ".zst"))} - listed:
        raise damaged(f"{min(unlisted)} is not in the manifest")
    largest_first = sorted(manifest.files.items(), key=lambda item: -item[1].size)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda item: _check(blobs, item[0], item[1], copy_to), largest_first))
    # It is not listed if Tardis died between the commit and CRIU's last line.
    if "dump.log" in manifest.files:
        _check_dump_log(blobs)


def ended_well(blobs: Blobs, dump_log: str = "dump.log") -> bool:
    with open_file(blobs, dump_log) as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - 4096))
        return _SUCCESS in file.read().rstrip().rpartition(b"\n")[2]


def _check_dump_log(blobs: Blobs) -> None:
    if not ended_well(blobs):
        raise damaged("dump.log does not end with CRIU's line of success")


class _Decoded:
    """A local copy, which takes no more bytes than the manifest promises."""

    def __init__(self, path: Path, size: int) -> None:
        self._path, self._left = path, size
        self._file = open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb", 0)  # noqa: SIM115

    def write(self, data: bytes) -> int:
        self._left -= len(data)
        if self._left < 0:
            raise damaged(f"{self._path.name} decodes to more than its size")
        try:
            rest = memoryview(data)
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            message = f"the checkpoint cannot be copied to {self._path.parent}: {error.strerror}"
            raise RestoreError(message, hint="Free some space there", reason=Reason.DISK_FULL) from None
        return len(data)

    def finish(self) -> None:
        if self._left:
            raise damaged(f"{self._path.name} decodes to less than its size")

    def close(self) -> None:
        self._file.close()


def _check(blobs: Blobs, name: str, file: File, copy_to: Path | None) -> None:
    stored = name + SUFFIXES[file.encoding]
    with contextlib.ExitStack() as stack:
        source = stack.enter_context(open_sized(blobs, stored, file.size))
        copy = sink = None
        if copy_to:
            copy = stack.enter_context(contextlib.closing(_Decoded(copy_to / name, file.decoded_size)))
            sink = copy.write
            if file.encoding == "zstd":
                sink = zstandard.ZstdDecompressor().stream_writer(copy, write_size=_CHUNK).write
        digest = xxhash.xxh3_128()
        try:
            while chunk := source.read(_CHUNK):
                digest.update(chunk)
                if sink:
                    sink(chunk)
                worker.pulse()
        except zstandard.ZstdError as error:
            raise damaged(f"{stored} cannot be decoded: {error}") from None
        if digest.hexdigest() != file.checksum:
            raise damaged(f"the checksum of {stored} does not match")
        if copy:
            copy.finish()
