"""A checkpoint as one file: a tar of the generation's files, with the manifest first.

The file is untrusted. The manifest says which members may follow and how long each is, and no other
kind of tar header is ever interpreted.
"""

from __future__ import annotations

import contextlib
import os
import resource
import select
import shutil
import tarfile
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO

import xxhash

from tardis import units
from tardis.checkpoint import checksums
from tardis.checkpoint import manifest as manifests
from tardis.checkpoint.manifest import File, Manifest, damaged
from tardis.errors import Reason, RestoreError, TardisError, reason_of
from tardis.linux import worker
from tardis.linux.process import Deadline
from tardis.store.blobs import Blobs

_BLOCK = tarfile.BLOCKSIZE
_CHUNK = 1 << 20
_PULSE_EVERY = 0.2
_COMPRESSORS = {b"\x28\xb5\x2f\xfd": "zstd", b"\x1f\x8b": "gzip", b"\xfd7zXZ": "xz", b"BZh": "bzip2"}


def export(blobs: Blobs, fd: int, begin: Callable[[], None] = lambda: None) -> Manifest:
    """Write the checkpoint to `fd`. If it turns out to be damaged, the output is left without its end.

    `begin` is called before the first byte is written.
    """
    raw = manifests.load_bytes(blobs)
    manifest = manifests.decode(raw)
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with contextlib.ExitStack() as stack:
        members = manifest.stored_files.items()
        sources: Iterable[tuple[str, File, BinaryIO]] = (
            (name, file, stack.enter_context(_opened(blobs, name, file))) for name, file in members
        )
        # Open files outlast their removal, as by a running job's next checkpoint.
        sources = list(sources) if blobs.directory else sources
        begin()
        output = stack.enter_context(contextlib.closing(Output(fd)))
        output.write(_header(manifests.NAME, len(raw), manifest) + raw + _padding(len(raw)))
        for name, file, source in sources:
            output.write(_header(name, file.size, manifest))
            digest = xxhash.xxh3_128()
            while chunk := source.read(_CHUNK):
                digest.update(chunk)
                output.write(chunk)
            source.close()
            if digest.hexdigest() != file.checksum:
                raise damaged(f"the checksum of {name} does not match")
            output.write(_padding(file.size))
        output.write(bytes(2 * _BLOCK))
    return manifest


class Reader:
    """An exported checkpoint on `fd`. Making one reads the manifest, and not a byte beyond it."""

    def __init__(self, fd: int, patience: float) -> None:
        self.fd, self._patience = fd, patience
        start = self._read(_BLOCK)
        for magic, program in _COMPRESSORS.items():
            if start.startswith(magic):
                hint = f"Pipe it through `{program} -d` into `tardis import -`"
                raise RestoreError(f"the file is compressed with {program}", hint=hint, reason=Reason.DAMAGED)
        first = _parse_header(start)
        if not first or first.name != manifests.NAME or not 0 <= first.size <= manifests.MAX_SIZE:
            raise RestoreError("the file was not made by `tardis export`", reason=Reason.DAMAGED)
        self._raw = b"".join(self._content(first.size))
        self.manifest = manifests.decode(self._raw)

    def unpack_into(self, blobs: Blobs) -> None:
        """Fill the empty `blobs`, durably, or raise. Every byte is checked."""
        expected = self.manifest.stored_files
        if blobs.directory and self.manifest.size > (free := shutil.disk_usage(blobs.directory).free):
            needed, left = units.show_size(self.manifest.size), units.show_size(free)
            message = f"the checkpoint needs {needed}, and the store has {left}"
            raise TardisError(message, reason=Reason.DISK_FULL)
        while any(block := self._exactly(_BLOCK)):
            if not (member := _parse_header(block)):
                raise damaged("it holds something other than a plain file")
            if not (file := expected.pop(member.name, None)):
                raise damaged(f"{member.name} is not in the manifest, or comes twice")
            if not 0 <= member.size == file.size:
                raise damaged(f"{member.name} has {member.size} bytes and should have {file.size}")
            with blobs.create(member.name) as append:
                for chunk in self._content(file.size):
                    append(chunk)
        # Whoever feeds a pipe fails if its last bytes are not taken.
        self._read(tarfile.RECORDSIZE)
        checksums.verify(blobs, self.manifest)
        blobs.put(manifests.NAME, self._raw)

    def _content(self, size: int) -> Iterator[bytes]:
        for offset in range(0, size, _CHUNK):
            yield self._exactly(min(_CHUNK, size - offset))
        self._exactly(len(_padding(size)))

    def _exactly(self, count: int) -> bytes:
        if len(data := self._read(count)) < count:
            raise RestoreError("the file is cut short", hint="Export or copy it again", reason=Reason.DAMAGED)
        return data

    def _read(self, count: int) -> bytes:
        data, deadline = bytearray(), Deadline(self._patience)
        while len(data) < count:
            worker.pulse()
            if select.select([self.fd], [], [], _PULSE_EVERY)[0]:
                if not (chunk := os.read(self.fd, count - len(data))):
                    break
                data += chunk
            elif not deadline.left:
                message = f"the input stood still for checkpoint_timeout ({self._patience:g}s)"
                raise TardisError(message, reason="timeout")
        return bytes(data)


class Output:
    """A reader that takes its time is not a stalled store, so the worker's pulse goes on meanwhile."""

    def __init__(self, fd: int) -> None:
        self._fd, self._writing, self._closed = fd, False, threading.Event()
        threading.Thread(target=self._pulse, daemon=True).start()

    def write(self, data: bytes) -> None:
        rest, self._writing = memoryview(data), True
        try:
            while rest:
                rest = rest[os.write(self._fd, rest) :]
        except OSError as error:
            message = f"the output cannot be written: {error.strerror}"
            raise TardisError(message, reason=reason_of(error)) from None
        finally:
            self._writing = False
        worker.pulse()

    def close(self) -> None:
        self._closed.set()

    def _pulse(self) -> None:
        while not self._closed.wait(_PULSE_EVERY):
            if self._writing:
                worker.pulse()


def _opened(blobs: Blobs, name: str, file: File) -> BinaryIO:
    worker.pulse()
    return manifests.open_sized(blobs, name, file.size)


def _header(name: str, size: int, manifest: Manifest) -> bytes:
    member = tarfile.TarInfo(name)
    member.size, member.mode, member.mtime = size, 0o600, int(manifest.created)
    # Unlike ustar, this can give a size above 8 GiB.
    return member.tobuf(tarfile.GNU_FORMAT)


def _parse_header(block: bytes) -> tarfile.TarInfo | None:
    """None unless it is the header of a plain file."""
    try:
        member = tarfile.TarInfo.frombuf(block, "utf-8", "surrogateescape")
    except tarfile.HeaderError:
        return None
    return member if member.type == tarfile.REGTYPE else None


def _padding(size: int) -> bytes:
    return bytes(-size % _BLOCK)
