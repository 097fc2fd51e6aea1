"""Atomic writes, bounded reads, locks, and names that are safe as one path component."""

from __future__ import annotations

import contextlib
import errno
import itertools
import json
import os
import re
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from tardis.errors import TardisError

MAX_JSON_DEPTH = 64
MAX_JSON_VALUES = 2_000_000
MAX_NAME = 255
# Up to the next bracket, brace or comma that is not inside a string.
_TO_NEXT_VALUE = rb'(?s)(?:[^"\[{,]++|"(?:[^"\\]++|\\.)*+")*+[\[{,]'


class LimitError(ValueError):
    """The input is past one of the limits that docs/internals/format.md states."""


def write_atomic(path: Path, data: bytes, *, mode: int = 0o600, durable: bool = True) -> None:
    """Replace `path` so that readers see all of the old content or all of the new.

    With `durable` the new content also survives a power cut, as far as the device honours a flush.
    An existing file keeps its owner and mode. A crash can leave a `.tmp-*` file beside it.
    """
    temporary = path.with_name(f".tmp-{os.urandom(8).hex()}")
    try:
        with open(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            with contextlib.suppress(FileNotFoundError, PermissionError):
                old = path.stat()
                os.fchmod(file.fileno(), stat.S_IMODE(old.st_mode))
                os.fchown(file.fileno(), old.st_uid, old.st_gid)
            file.write(data)
            file.flush()
            if durable:
                os.fsync(file.fileno())
        temporary.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            temporary.unlink()
        raise
    if durable:
        sync(path.parent)


def write_json(path: Path, value: object, *, durable: bool = True) -> None:
    write_atomic(path, json.dumps(value, indent=1).encode() + b"\n", durable=durable)


def sync(path: Path) -> None:
    fd = os.open(path, os.O_RDONLY)
    try:
        os.fsync(fd)
    except OSError as error:
        if error.errno != errno.EINVAL:  # Some network file systems cannot sync a directory.
            raise
    finally:
        os.close(fd)


def revalidate(*directories: Path) -> None:
    """Have NFS forget what it remembers of the names in these directories. Give parents first.

    It keeps a name's inode, or that the name was missing, for up to a minute unless its directory is opened.
    """
    for directory in directories:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            os.close(os.open(directory, os.O_RDONLY | os.O_DIRECTORY))


def make_private_directory(path: Path) -> None:
    """`mkdir -p` that gives each new level mode 0700 and makes it durable."""
    if not path.is_dir():
        make_private_directory(path.parent)
        path.mkdir(0o700, exist_ok=True)
        sync(path.parent)


def open_regular(path: Path, *, follow: bool = False) -> BinaryIO:
    """Open a file for reading. Anything else is refused: opening a FIFO, say, would never return."""
    fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK | (0 if follow else os.O_NOFOLLOW))
    if not stat.S_ISREG(os.fstat(fd).st_mode):
        os.close(fd)
        raise OSError(errno.EINVAL, "Not a regular file", str(path))
    return open(fd, "rb")


def read_json(path: Path, limit: int = 1 << 20, max_values: int = MAX_JSON_VALUES) -> dict[str, Any]:
    """The JSON object in `path`. Raises ValueError if it is something else, too large or too deep."""
    with open_regular(path, follow=True) as file:
        if os.fstat(file.fileno()).st_size > limit:
            raise LimitError(f"it is larger than the limit of {limit >> 20} MiB")
        return parse_json(file.read(), max_values)


def parse_json(raw: bytes, max_values: int = MAX_JSON_VALUES) -> dict[str, Any]:
    if _has_more_values(raw, max_values):
        raise LimitError(f"it has more values than the limit of {max_values}")
    too_deep = LimitError(f"it is nested deeper than the limit of {MAX_JSON_DEPTH}")
    try:
        value = json.loads(raw.decode("utf-8-sig", "surrogateescape"))
    except RecursionError:
        raise too_deep from None
    if not isinstance(value, dict):
        raise ValueError("it is not a JSON object")
    level: list[Any] = [value]
    for _ in range(MAX_JSON_DEPTH):
        children = (item for each in level for item in (each.values() if isinstance(each, dict) else each))
        if not (level := [item for item in children if isinstance(item, dict | list)]):
            return value
    raise too_deep


def _has_more_values(raw: bytes, limit: int) -> bool:
    """Counted before parsing, since a value of three bytes can take a hundred in memory."""
    if len(raw) <= limit or sum(map(raw.count, (b"[", b"{", b","))) <= limit:
        return False
    next_value, position = re.compile(_TO_NEXT_VALUE).match, 0
    for _ in range(limit + 1):
        if not (found := next_value(raw, position)):
            return False
        position = found.end()
    return True


@contextlib.contextmanager
def locked(path: Path, timeout: float, busy: TardisError) -> Iterator[None]:
    """Hold a lock between processes, or raise `busy`. It does not exclude threads, and must not be nested."""
    import fasteners

    lock = fasteners.InterProcessLock(path)
    if not lock.acquire(timeout=timeout, delay=0.002, max_delay=0.05):
        lock.lockfile.close()
        raise busy
    try:
        yield
    finally:
        lock.release()


def encode_name(name: str) -> str:
    """`name` as one path component: percent-encoded outside `A-Za-z0-9_.-`, and so is a leading dot."""
    raw = name.encode(errors="surrogateescape")
    return re.sub(rb"^\.|[^A-Za-z0-9_.-]", lambda match: b"%%%02X" % match[0][0], raw).decode()


def decode_name(component: str) -> str:
    raw = re.sub(rb"%([0-9A-F]{2})", lambda match: bytes([int(match[1], 16)]), os.fsencode(component))
    return raw.decode(errors="surrogateescape")


@contextlib.contextmanager
def short_path(path: Path) -> Iterator[Path]:
    """Another name for `path` that fits the 108 bytes of a Unix socket's address."""
    fd = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
    try:
        yield Path(f"/proc/{os.getpid()}/fd/{fd}", path.name)
    finally:
        os.close(fd)


def remove_small_tree(path: Path) -> bool:
    """Remove a directory of a few small files and empty directories, which needs no process. Else False."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        stack.callback(os.close, fd := os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW))
        entries = list(itertools.islice(stack.enter_context(os.scandir(fd)), 101))
        if len(entries) > 100 or sum(each.stat(follow_symlinks=False).st_size for each in entries) > 8 << 20:
            return False
        for each in entries:
            (os.rmdir if each.is_dir(follow_symlinks=False) else os.unlink)(each.name, dir_fd=fd)
        path.rmdir()
    return not os.path.lexists(path)


def remove_tree(path: Path) -> None:
    """Remove `path`, if it is there, however deep it is. Links are not followed, nor other file systems."""
    try:
        path.unlink(missing_ok=True)
    except (IsADirectoryError, PermissionError):
        if remove_small_tree(path):
            return
        import subprocess

        command = ["rm", "-rf", "--one-file-system", "--", str(path)]
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, env={"PATH": os.defpath}
        )
        if done.returncode:
            raise OSError(done.stderr.decode(errors="replace").strip().partition("\n")[0]) from None
