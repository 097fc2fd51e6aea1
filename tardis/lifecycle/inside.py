"""Looking at a container's processes through /proc."""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path

from tardis import process
from tardis.runc.status import Status

_LISTENING, _CLOSED = "0A", "07"


def tree(running: Status) -> list[int]:
    """The processes that CRIU saves."""
    return [running.init.pid, *process.descendants(running.init.pid)]


def left_behind(running: Status) -> list[str]:
    """The exec'd processes. Their parent is outside the container, so they are not in init's tree."""
    pids, saved = running.pids(), set(tree(running))
    others = [pid for pid in pids if pid not in saved and process.Process.of(pid).alive()]
    return [process.name(pid) for pid in others]


def open_for_writing(pids: Sequence[int], directory: str, source: Path) -> dict[str, int]:
    """The sizes of those files below the container's `directory`, which is `source` on the host."""
    sizes = {}
    for link, target in _descriptors(pids):
        # The mode of a link in /proc is the mode that the file was opened with.
        with contextlib.suppress(OSError):
            if target.startswith(directory + "/") and os.lstat(link).st_mode & stat.S_IWUSR:
                name, found = target[len(directory) + 1 :], os.stat(link)
                if stat.S_ISREG(found.st_mode) and os.path.samestat(found, os.lstat(source / name)):
                    sizes[name] = found.st_size
    return sizes


def talks_to_the_outside(pids: Sequence[int]) -> bool:
    """Whether any TCP connection has an end that these processes do not hold on loopback."""
    ours = {target[8:-1] for _, target in _descriptors(pids) if target.startswith("socket:[")}
    ends = set()
    for table in ("tcp", "tcp6") if ours else ():
        with contextlib.suppress(FileNotFoundError):
            for row in map(str.split, Path(f"/proc/{pids[0]}/net/{table}").read_text().splitlines()[1:]):
                if row[9] in ours and row[3] not in (_LISTENING, _CLOSED):
                    ends.add((_as_ipv4(row[1]), _as_ipv4(row[2])))
    return any((remote, local) not in ends or not _is_loopback(local) for local, remote in ends)


def _as_ipv4(address: str) -> str:
    return address.removeprefix("0000000000000000FFFF0000")


def _is_loopback(address: str) -> bool:
    host = address.partition(":")[0]
    return host.endswith("7F") if len(host) == 8 else host == "0" * 24 + "01000000"


def _descriptors(pids: Sequence[int]) -> Iterator[tuple[str, str]]:
    for pid in pids:
        with contextlib.suppress(OSError):
            for entry in list(os.scandir(f"/proc/{pid}/fd")):
                with contextlib.suppress(OSError):
                    yield entry.path, os.readlink(entry.path)
