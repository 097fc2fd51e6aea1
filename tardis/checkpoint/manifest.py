"""manifest.json: what a checkpoint holds, and what it needs in order to be restored."""

from __future__ import annotations

import errno
import json
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import xxhash

from tardis import files, records
from tardis.bundle.job import Job
from tardis.checkpoint.facts import Facts
from tardis.errors import RestoreError

VERSION = 1
NAME = "manifest.json"
ALGORITHM = "xxh3-128"
MAX_SIZE = 64 << 20
# The CRIU options that a restore must repeat. No other may come from a manifest: some run programs.
OPTIONS = frozenset({"file-locks", "tcp-established", "tcp-close", "ext-unix-sk", "shell-job", "link-remap"})
SUFFIXES = {"identity": "", "zstd": ".zst"}


@dataclass(frozen=True)
class File:
    """`size` and `checksum` are of the bytes as they are stored."""

    size: int
    checksum: str
    algorithm: str
    encoding: str
    decoded_size: int


@dataclass(frozen=True)
class Manifest:
    id: str
    job: Job
    run: str
    created: float
    node: str
    tardis: str
    trigger: str
    left_running: bool
    options: tuple[str, ...]
    ran_on: Facts
    processes: tuple[str, ...]
    # The files of the work directory that were open for writing, and their sizes.
    open_files: dict[str, int]
    # By the name that each has once it is decoded.
    files: dict[str, File]
    # Seconds for which the job had run, over all its containers, if that is known.
    progress: float | None = None

    @property
    def size(self) -> int:
        return sum(file.size for file in self.files.values())

    @property
    def memory(self) -> int:
        return sum(file.decoded_size for name, file in self.files.items() if name.startswith("pages-"))


class NewerFormatError(RestoreError):
    reason = "newer_format"


def damaged(what: str) -> RestoreError:
    return RestoreError(f"the checkpoint is damaged: {what}", reason="damaged")


def opened(path: Path) -> BinaryIO:
    """A checkpoint's file. OSError is left for a store that fails, which says nothing of the checkpoint."""
    try:
        return files.open_regular(path)
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ENOTDIR):
            raise damaged(f"{path.name} is missing") from None
        if error.errno in (errno.ELOOP, errno.EINVAL, errno.ENXIO):
            raise damaged(f"{path.name} is not a regular file") from None
        raise


def encode(manifest: Manifest) -> bytes:
    value = {"version": VERSION, **records.dump(manifest)}
    return json.dumps(value | {"checksum": _checksum(value)}, indent=1).encode() + b"\n"


def read(directory: Path) -> Manifest:
    return decode(read_bytes(directory))


def read_bytes(directory: Path) -> bytes:
    with opened(directory / NAME) as file:
        if os.fstat(file.fileno()).st_size > MAX_SIZE:
            raise damaged(f"{NAME}: it is larger than the limit of {MAX_SIZE >> 20} MiB")
        return file.read()


def decode(raw: bytes) -> Manifest:
    try:
        value = files.parse_json(raw)
        version = value.get("version")
        if type(version) is int and version > VERSION:
            raise NewerFormatError(
                f"the checkpoint has format {version}, and this Tardis reads up to {VERSION}",
                hint="Upgrade Tardis on this node",
            )
        if value.pop("checksum", None) != _checksum(value) or version != VERSION:
            raise ValueError("its checksum does not match")
        return _checked(records.load(Manifest, value))
    except ValueError as error:
        raise damaged(f"{NAME}: {error}") from None


def peek(directory: Path | None) -> Manifest | None:
    """The manifest, if there is one that can be used."""
    try:
        return read(directory) if directory else None
    except RestoreError:
        return None


def _checked(manifest: Manifest) -> Manifest:
    if not re.fullmatch(r"[0-9a-f]{1,64}", manifest.id):
        raise ValueError("its id is not a hexadecimal number")
    if not 0 <= manifest.created < 1 << 36:
        raise ValueError("its time of creation is not a time")
    if unknown := set(manifest.options) - OPTIONS:
        raise ValueError(f"it asks for the CRIU option {min(unknown)!r}")
    for name, file in manifest.files.items():
        if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,200}", name) or name == NAME:
            raise ValueError(f"it lists the name {name!r}")
        if file.algorithm != ALGORITHM or file.encoding not in SUFFIXES:
            raise ValueError(f"{name} has an unknown algorithm or encoding")
    for path, size in manifest.open_files.items():
        if size < 0 or "\0" in path or {"", ".", ".."} & set(path.split("/")):
            raise ValueError(f"it lists the open file {path!r}")
    return manifest


def _checksum(value: dict[str, Any]) -> str:
    return xxhash.xxh3_128_hexdigest(json.dumps(value, sort_keys=True, separators=(",", ":")).encode())
