"""Things that are slow to build, kept on disk under a hash of what they are built from."""

import fcntl
import hashlib
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
DIRECTORY = Path(os.environ.get("TARDIS_TESTBED") or "/var/tmp/tardis-testbed").absolute()
BUILD_TIMEOUT = 1800
UNUSED_FOR = 24 * 3600

_in_use: dict[Path, int] = {}


class BuildError(Exception):
    """A tool is missing or has failed."""


def directory(name: str) -> Path:
    """Return a directory of the cache. Root runs what is in there, so nobody else may own it."""
    DIRECTORY.mkdir(mode=0o755, parents=True, exist_ok=True)
    found = DIRECTORY.lstat()
    if found.st_uid != os.geteuid() or DIRECTORY.stat().st_mode & 0o022:
        raise BuildError(f"others can write to {DIRECTORY}: remove it, or set TARDIS_TESTBED")
    path = DIRECTORY / name
    path.mkdir(exist_ok=True)
    return path


def cached(kind: str, inputs: object, build: Callable[[Path], None]) -> Path:
    """Return the directory that `build` fills, calling it only if `repr(inputs)` is new.

    Concurrent callers wait for one build. The result is kept at least as long as this process lives.
    """
    path = directory(kind) / hashlib.sha256(repr(inputs).encode()).hexdigest()[:12]
    if path not in _in_use:
        _in_use[path] = _lock(path.with_suffix(".use"), fcntl.LOCK_SH)
        os.utime(_in_use[path])
    if not path.exists():
        lock = _lock(path.with_suffix(".build"), fcntl.LOCK_EX)
        try:
            if not path.exists():
                _build(kind, path, build)
        finally:
            os.close(lock)
    return path


def locks() -> list[int]:
    """Descriptors that keep what this process uses from being removed, for a child that outlives it."""
    return list(_in_use.values())


def run_tool(*argv: str | Path, input: bytes | None = None) -> str:
    """Run a build tool on the host and return what it printed."""
    try:
        result = subprocess.run(argv, input=input or b"", capture_output=True, timeout=BUILD_TIMEOUT)
    except FileNotFoundError:
        raise BuildError(f"{argv[0]} is not installed: ./run installs it, as root") from None
    if result.returncode:
        said = (result.stdout + result.stderr).decode(errors="replace")[-4000:]
        raise BuildError(f"{argv[0]} exited {result.returncode}:\n{said}")
    return result.stdout.decode(errors="surrogateescape")


def remove(path: Path) -> None:
    run_tool("rm", "-rf", "--one-file-system", path)


def _build(kind: str, path: Path, build: Callable[[Path], None]) -> None:
    print(f"building {kind} (once) in {path}", file=sys.stderr, flush=True)
    _prune(path.parent)
    partial = path.with_suffix(".partial")
    remove(partial)
    partial.mkdir()
    partial.chmod(0o755)
    build(partial)
    partial.rename(path)


def _prune(kind: Path) -> None:
    """Remove the builds that no process holds and that nobody has asked for lately."""
    for use in kind.glob("*.use"):
        with use.open() as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            path, partial = use.with_suffix(""), use.with_suffix(".partial")
            remove(partial)
            if path.exists() and time.time() - use.stat().st_mtime > UNUSED_FOR:
                path.rename(partial)  # so that half of it is never taken for a finished build
                remove(partial)


def _lock(path: Path, mode: int) -> int:
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    deadline = time.monotonic() + BUILD_TIMEOUT
    while time.monotonic() < deadline:
        try:
            fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(0.2)
        else:
            return descriptor
    os.close(descriptor)
    raise BuildError(f"another process has held {path} for {BUILD_TIMEOUT} s")
