"""manifest.json: what a checkpoint holds, and what it needs in order to be restored."""

from __future__ import annotations

import json
import os
import re
import time
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

import xxhash

from tardis import files, records
from tardis.bundle.job import Job
from tardis.checkpoint.facts import Facts
from tardis.checkpoint.findings import Finding
from tardis.errors import Reason, RestoreError
from tardis.records import stored
from tardis.store.blobs import Blobs, NotABlobError

# The newest format that this release reads.
VERSION = 3
NAME = "manifest.json"
ALGORITHM = "xxh3-128"
MAX_SIZE = 64 << 20
# The CRIU options that a restore must repeat. No other may come from a manifest: some run programs.
OPTIONS = frozenset({"file-locks", "tcp-established", "tcp-close", "ext-unix-sk", "shell-job", "link-remap"})
SUFFIXES = {"identity": "", "zstd": ".zst"}
# What an encrypted checkpoint shows without its key.
PUBLIC = "id", "job", "run", "created", "progress", "files", "key", "group"
_SINCE_FORMAT_3 = "group", "members"
_SINCE_FORMAT_2 = "contents", "key", "sealed"
_FILE_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,200}")


@stored("size checksum algorithm encoding decoded_size")
@dataclass(frozen=True)
class File:
    """`size` and `checksum` are of the bytes as they are stored."""

    size: int
    checksum: str
    algorithm: str
    encoding: str
    decoded_size: int


@stored("tag time")
class PackCheck(NamedTuple):
    """When a pack was last known to be whole, and what the store then said of it."""

    tag: str
    time: float


@stored("index sizes checks written", index="index_name")
class Contents(NamedTuple):
    """What a checkpoint of format 2 has in its packs."""

    # The one of the manifest's `files` that says where each page is.
    index_name: str
    # Of the files that a restore puts together.
    sizes: dict[str, int]
    checks: dict[str, PackCheck]
    # The bytes that it does not share with the checkpoint before it.
    written: int


@stored("job run network address known names")
class GroupMember(NamedTuple):
    job: Job
    # Of its container. Empty while it has none.
    run: str
    # The same for members that share a network namespace.
    network: str
    # Its container's IPv4 address, if it has one of its own.
    address: str
    # The addresses and host names that the others may know it by, oldest first.
    known: tuple[str, ...]
    names: tuple[str, ...]


@stored(
    "id job run created node tardis trigger left_running options ran_on processes open_files files "
    "progress findings contents key sealed group members cpu_seconds"
)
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
    # Only in a checkpoint without writes.json: the sizes of the work directory's files open for writing.
    open_files: dict[str, int]
    # As they are stored, by the name that each has once it is decoded. In format 2: the packs and the index.
    files: dict[str, File]
    # Seconds for which the job had run, over all its containers, if that is known.
    progress: float | None = None
    findings: tuple[Finding, ...] = ()
    contents: Contents | None = None
    # The id of the key that it is encrypted with.
    key: str | None = None
    # If this is set, only the fields of PUBLIC are known yet, and `sealing.unseal` gives the rest.
    sealed: str | None = None
    # The name of the group that it was taken with. Each of `members` has a checkpoint of the same id.
    group: str | None = None
    members: tuple[GroupMember, ...] = ()
    # What the container that took it had used.
    cpu_seconds: float = 0

    def is_state_of(self, run: str, restored: str | None) -> bool:
        """Whether the container of that run took this checkpoint, or has its id as `restored`."""
        return self.run == run or self.id == restored

    @property
    def format(self) -> int:
        return 2 if self.contents or self.sealed else 1

    @property
    def version(self) -> int:
        """Format 3 is 1 or 2 with a group. A release that would restore a member by itself refuses it."""
        return 3 if self.group else self.format

    @property
    def stored_files(self) -> dict[str, File]:
        """By the name that each has in the store."""
        return {name + SUFFIXES[file.encoding]: file for name, file in self.files.items()}

    @property
    def size(self) -> int:
        return sum(file.size for file in self.files.values())

    @property
    def written(self) -> int:
        return self.contents.written if self.contents else self.size

    @property
    def restored_sizes(self) -> dict[str, int]:
        """Of the files that CRIU and the hook get."""
        if self.contents:
            return self.contents.sizes
        return {} if self.sealed else {name: file.decoded_size for name, file in self.files.items()}

    @property
    def memory(self) -> int:
        return sum(size for name, size in self.restored_sizes.items() if name.startswith("pages-"))


def of_files(job: Job, run: str) -> Manifest:
    """For files that are stored like a checkpoint, and are none."""
    nothing = Facts((), "", None, {}, False, (), {}, "", (), "")
    return Manifest(os.urandom(8).hex(), job, run, time.time(), "", "", "", False, (), nothing, (), {}, {})


class NewerFormatError(RestoreError):
    reason = Reason.NEWER_FORMAT


def damaged(what: str) -> RestoreError:
    return RestoreError(f"the checkpoint is damaged: {what}", reason=Reason.DAMAGED)


def open_file(blobs: Blobs, name: str) -> BinaryIO:
    """A checkpoint's file. OSError is left for a store that fails, which says nothing of the checkpoint."""
    try:
        return blobs.open(name)
    except FileNotFoundError:
        raise damaged(f"{name} is missing") from None
    except NotABlobError:
        raise damaged(f"{name} is not a regular file") from None


def open_sized(blobs: Blobs, name: str, expected: int) -> BinaryIO:
    """As `open_file`, for one whose size the manifest gives."""
    if (size := size_of(file := open_file(blobs, name))) != expected:
        file.close()
        raise damaged(f"{name} has {size} bytes and should have {expected}")
    return file


def encode(manifest: Manifest) -> bytes:
    value = {"version": manifest.version, **records.dump(manifest)}
    if manifest.sealed:
        value = {key: value[key] for key in ("version", *PUBLIC, "sealed")}
    elif manifest.format == 1:
        value = {key: item for key, item in value.items() if key not in _SINCE_FORMAT_2}
    if not manifest.group:
        value = {key: item for key, item in value.items() if key not in _SINCE_FORMAT_3}
    return json.dumps(value | {"checksum": _checksum(value)}, indent=1).encode() + b"\n"


def load(blobs: Blobs) -> Manifest:
    return decode(load_bytes(blobs))


def load_bytes(blobs: Blobs) -> bytes:
    with open_file(blobs, NAME) as file:
        if size_of(file) > MAX_SIZE:
            raise damaged(f"{NAME}: it is larger than the limit of {MAX_SIZE >> 20} MiB")
        return file.read()


def size_of(file: BinaryIO) -> int:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    return size


def decode(raw: bytes, *, is_unsealed: bool = False) -> Manifest:
    try:
        value = files.parse_json(raw)
        version = value.get("version")
        if type(version) is int and version > VERSION:
            raise NewerFormatError(
                f"the checkpoint has format {version}, and this Tardis reads up to {VERSION}",
                hint="Upgrade Tardis on this node",
            )
        if value.pop("checksum", None) != _checksum(value) or version not in (1, 2, 3):
            raise ValueError("its checksum does not match")
        if value.get("sealed"):
            shown = {key: value.get(key) for key in (*PUBLIC, "sealed")}
            value = records.dump(of_files(Job("", ""), "")) | shown
        found = _checked(records.load(Manifest, value))
        if found.version != version or bool(found.sealed) != (found.key is not None and not is_unsealed):
            raise ValueError(f"its keys are not those of format {version}")
        return found
    except ValueError as error:
        raise damaged(f"{NAME}: {error}") from None


def load_if_usable(blobs: Blobs) -> Manifest | None:
    try:
        return load(blobs)
    except RestoreError:
        return None


def load_unless_plain(blobs: Blobs, is_foreign: bool) -> Manifest | None:
    """None for the output of plain `runc checkpoint`, which somebody has put at the job's path."""
    return None if is_foreign and not blobs.has(NAME) else load(blobs)


def _checked(manifest: Manifest) -> Manifest:
    if not re.fullmatch(r"[0-9a-f]{1,64}", manifest.id):
        raise ValueError("its id is not a hexadecimal number")
    if not 0 <= manifest.created < 1 << 36:
        raise ValueError("its time of creation is not a time")
    if unknown := set(manifest.options) - OPTIONS:
        raise ValueError(f"it asks for the CRIU option {min(unknown)!r}")
    if manifest.key is not None and not re.fullmatch(r"[0-9a-f]{16}", manifest.key):
        raise ValueError("its key's id is not a hexadecimal number")
    if manifest.contents and manifest.contents.index_name not in manifest.files:
        raise ValueError("its index is not among its files")
    for name in (*manifest.files, *manifest.restored_sizes):
        if not _FILE_NAME.fullmatch(name) or name == NAME:
            raise ValueError(f"it lists the name {name!r}")
    for name, file in manifest.files.items():
        if file.algorithm != ALGORITHM or file.encoding not in SUFFIXES:
            raise ValueError(f"{name} has an unknown algorithm or encoding")
    for path, size in manifest.open_files.items():
        if size < 0 or "\0" in path or {"", ".", ".."} & set(path.split("/")):
            raise ValueError(f"it lists the open file {path!r}")
    return manifest


def _checksum(value: dict[str, Any]) -> str:
    return xxhash.xxh3_128_hexdigest(json.dumps(value, sort_keys=True, separators=(",", ":")).encode())
