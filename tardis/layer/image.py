"""Knowing an image by its content, whatever its name and wherever its layers are kept."""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Iterator
from pathlib import Path

import xxhash

from tardis import files
from tardis.layer.failure import explained
from tardis.layer.listing import ROOT
from tardis.layer.overlay import Overlay
from tardis.layer.tree import by_descriptor, owning, xattr_names
from tardis.linux.descriptors import owned

# Manifests keep these digests. Any change to what is hashed needs a new scheme.
SCHEME = "xxh128-1"
WHOLE_UP_TO = 16 << 20
_SAMPLES, _SAMPLE = 64, 64 << 10
_CHUNK = 1 << 20

_XATTRS = {
    b"security.capability": b"capability",
    b"trusted.overlay.opaque": b"opaque",
    b"trusted.overlay.redirect": b"redirect",
    b"user.overlay.opaque": b"opaque",
    b"user.overlay.redirect": b"redirect",
}
_DOCKER_INIT = frozenset(
    b"./" + name
    for name in b".dockerenv dev dev/console dev/pts dev/shm etc etc/hostname etc/hosts etc/mtab".split()
    + b"etc/resolv.conf proc sys".split()
)


def identify(overlay: Overlay, cache_dir: Path) -> str | None:
    """A digest that is equal on every node with this image. None if its layers are out of reach."""
    if not overlay.image_reachable:
        return None
    with explained(f"cannot read the image of {overlay.root}"):
        lowers = overlay.lowers[1:] if _is_docker_init(overlay.lowers[0]) else overlay.lowers
        digests = [_cached_digest(Path(os.path.realpath(lower)), cache_dir) for lower in lowers]
    return f"{SCHEME}:{xxhash.xxh3_128_hexdigest(' '.join(digests).encode())}"


def prune(cache_dir: Path) -> None:
    """Forget the layers that are gone. Deleting any file of the cache is safe, too."""
    for path in cache_dir.glob("*.json"):
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            entry = files.read_json(path)
            if entry["stamp"] == _stamp(Path(entry["layer"])):
                continue
        path.unlink(missing_ok=True)


def _cached_digest(layer: Path, cache_dir: Path) -> str:
    path = cache_dir / f"{xxhash.xxh3_128_hexdigest(bytes(layer))}.json"
    key = {"version": SCHEME, "layer": str(layer), "stamp": _stamp(layer)}
    with contextlib.suppress(OSError, ValueError):
        entry = files.read_json(path)
        if isinstance(digest := entry.pop("digest", None), str) and entry == key:
            return digest
    digest = _digest(layer)
    with contextlib.suppress(OSError):  # Without a cache this is only slower.
        files.make_private_directory(cache_dir)
        files.write_json(path, {**key, "digest": digest}, durable=False)
    return digest


def _stamp(layer: Path) -> list[int]:
    """Engines never change a layer, but reuse its path and inode number. Nobody can choose a ctime."""
    found = layer.stat()
    return [found.st_dev, found.st_ino, found.st_ctime_ns]


def _digest(layer: Path) -> str:
    digest = xxhash.xxh3_128()
    for path, found, directory, name in _walk(layer):
        facts: list[object] = [path]
        if stat.S_ISCHR(found.st_mode) and not found.st_rdev:
            facts.append("removed")  # A whiteout's mode and owner depend on who unpacked it.
        else:
            facts += [found.st_mode, found.st_uid, found.st_gid, found.st_rdev]
        if stat.S_ISLNK(found.st_mode):
            facts.append(os.readlink(name, dir_fd=directory))
        elif stat.S_ISREG(found.st_mode) or stat.S_ISDIR(found.st_mode):
            with owned(os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=directory)) as fd:
                names = _XATTRS.keys() & xattr_names(fd)
                facts += sorted((_XATTRS[each], os.getxattr(fd, each)) for each in names)
                if stat.S_ISREG(found.st_mode):
                    facts += _content(fd, found)
        digest.update(repr(facts).encode())
    return digest.hexdigest()


def _content(fd: int, found: os.stat_result) -> list[int]:
    digest, size = xxhash.xxh3_128(), found.st_size
    if size <= WHOLE_UP_TO:
        for offset in range(0, size, _CHUNK):
            digest.update(os.pread(fd, min(_CHUNK, size - offset), offset))
        return [size, digest.intdigest()]
    for index in range(_SAMPLES):
        digest.update(os.pread(fd, _SAMPLE, (size - _SAMPLE) * index // (_SAMPLES - 1)))
    return [size, digest.intdigest(), found.st_mtime_ns // 10**9]


def _is_docker_init(layer: Path) -> bool:
    """Docker puts empty mount points on top of the image, in a new layer for each container."""
    return os.path.lexists(layer / ".dockerenv") and all(
        path in _DOCKER_INIT and not (stat.S_ISREG(found.st_mode) and found.st_size)
        for path, found, _, _ in _walk(layer)
    )


def _walk(layer: Path) -> Iterator[tuple[bytes, os.stat_result, int, bytes]]:
    """Each path below `layer` in a fixed order, with its status, its open directory and its name."""
    with owning(os.open(layer, os.O_RDONLY | os.O_DIRECTORY)) as tree:
        pending = [ROOT]
        while pending:
            directory = tree.directory(parent := pending.pop())
            for name in sorted(os.listdir(by_descriptor(directory))):
                path, found = parent + b"/" + name, os.lstat(name, dir_fd=directory)
                if stat.S_ISDIR(found.st_mode):
                    pending.append(path)
                yield path, found, directory, name
