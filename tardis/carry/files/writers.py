"""Which files of a pod's emptyDirs the job has written to. The others may be a sidecar's.

fanotify reports what is written through the container's own mounts, and holds nothing up. One small process
keeps the files' handles in a log, a line each, which lies in the pod's directory and so goes with the pod.
"""

from __future__ import annotations

import contextlib
import os
import select
import sys
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from tardis import files
from tardis.linux import libc
from tardis.undo import kernel

if TYPE_CHECKING:
    from tardis.bundle.config import Bundle
    from tardis.node.record import Record

# A watcher's first and last line. Each version of the log has a first line of its own.
_BEGIN, _END = b"begin-1", b"end"
_WITH_HANDLES = 0x200
# The header of a record of fanotify's, and the id of the file system.
_BEFORE_HANDLE = 12
_TIDY_AFTER = 100_000
_PATIENCE = 5


class Written(NamedTuple):
    handles: frozenset[bytes] = frozenset()
    # The job's latest container was watched from its start, until now or until its end.
    is_complete: bool = False


def log_path(job: object, source: Path) -> Path | None:
    from tardis.bundle import binds

    pod = binds.pod_directory(source)
    return pod and pod / f"tardis-{zlib.crc32(os.fsencode(str(job))):08x}.written"


def handle(directory: int, name: bytes) -> bytes:
    """Names an inode for good, unlike its number. Empty if the file system has no such thing."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        stack.callback(os.close, fd := os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=directory))
        return kernel.handle_of(fd).hex().encode()
    return b""


def watch(record: Record, bundle: Bundle, pid: int) -> None:
    """Call once the container has its mounts, and before the job runs."""
    from tardis.bundle import binds

    shared = [each.source for each in binds.of(bundle).values() if binds.is_shared(each)]
    if not (shared and (path := log_path(record.job, shared[0]))):
        return
    from tardis import log

    with log.tolerated("container.writes_unwatched", "the job's files in its emptyDirs are not watched"):
        _start(path, shared, pid)


def read(path: Path | None) -> Written:
    """All that the job has written and closed by now."""
    import socket

    if not (path and path.exists()):
        return Written()
    is_watched = False
    with (
        contextlib.suppress(OSError),
        files.short_path(path.with_suffix(".socket")) as address,
        socket.socket(socket.AF_UNIX) as watcher,
    ):
        watcher.settimeout(_PATIENCE)
        watcher.connect(str(address))
        is_watched = bool(watcher.recv(1))
    lines = path.read_bytes().split()
    marks = [line for line in lines if line in (_BEGIN, _END)]
    return Written(frozenset(lines), marks[-2:] == [_BEGIN, _END] or (is_watched and marks[-1:] == [_BEGIN]))


def add(path: Path, lines: Iterable[bytes]) -> None:
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600), "ab") as file:
        file.writelines(line + b"\n" for line in lines)


def _start(path: Path, sources: list[Path], pid: int) -> None:
    import socket
    import subprocess

    from tardis.carry.files import peers

    read(path)  # An earlier container's watcher ends first.
    add(path, [b"", _BEGIN])
    with contextlib.ExitStack() as stack:
        stack.callback(os.close, group := kernel.fanotify(_WITH_HANDLES))
        stack.callback(os.close, container := libc.pidfd_open(pid))
        stack.callback(os.close, root := os.open(f"/proc/{pid}/root", os.O_PATH))
        for source in sources:
            if not (seen := peers.sightings(pid, source)):
                raise OSError(f"{source} is not mounted in the container")
            for each in seen:
                stack.callback(os.close, fd := os.open(f".{each.point}", os.O_PATH, dir_fd=root))
                kernel.mark(group, kernel.MOUNT, kernel.CLOSE_WRITE, fd)
        listener = stack.enter_context(socket.socket(socket.AF_UNIX))
        with files.short_path(path.with_suffix(".socket")) as address:
            address.unlink(missing_ok=True)
            listener.bind(str(address))
        listener.listen()
        fds = group, container, listener.fileno()
        command = [sys.executable, "-P", "-m", __name__, *map(str, (*fds, path, *sources))]
        # The sh ends at once, so that no runc that we become has a child it does not know.
        subprocess.run(
            ["/bin/sh", "-c", '"$@" &', "sh", *command],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=fds,
            cwd="/",
            start_new_session=True,
            check=True,
        )


def _serve(group: int, container: int, listening: int, path: Path, sources: list[Path]) -> None:
    import socket

    listener, known, limit = socket.socket(fileno=listening), set[bytes](), _TIDY_AFTER
    while True:
        ready = select.select([group, container, listening], [], [])[0]
        while events := list(kernel.read_events(group)):
            if any(mask & kernel.OVERFLOW for mask, *_ in events):
                return
            handles = (more[_BEFORE_HANDLE:] for *_, more in events)
            new = {
                each[: 8 + int.from_bytes(each[:4], sys.byteorder)].hex().encode() for each in handles
            } - known
            if new:
                add(path, new)
                known |= new
            if len(known) > limit:
                known = _tidy(path, sources)
                limit = max(_TIDY_AFTER, 2 * len(known))
        if container in ready:
            add(path, [_END])
            return
        if listening in ready:
            with contextlib.suppress(OSError), listener.accept()[0] as asker:
                asker.send(b"y")
        else:
            # The kernel merges the events of one file while they wait.
            select.select([container, listening], [], [], 0.2)


def _tidy(path: Path, sources: list[Path]) -> set[bytes]:
    """Forget the files that are gone."""
    with contextlib.ExitStack() as stack:
        volumes = [os.open(each, os.O_RDONLY | os.O_DIRECTORY) for each in sources]
        for fd in volumes:
            stack.callback(os.close, fd)
        lines = set(path.read_bytes().split()) - {_BEGIN, _END}
        left = {line for line in lines if any(_exists(fd, line) for fd in volumes)}
    files.write_atomic(path, b"\n".join([_BEGIN, *left, b""]), durable=False)
    return left


def _exists(volume: int, line: bytes) -> bool:
    try:
        os.close(kernel.open_handle(volume, bytes.fromhex(line.decode())))
    except (OSError, ValueError):
        return False
    return True


if __name__ == "__main__":
    _group, _container, _listening = map(int, sys.argv[1:4])
    _serve(_group, _container, _listening, Path(sys.argv[4]), [*map(Path, sys.argv[5:])])
