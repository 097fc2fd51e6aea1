"""Looking at a container's processes through /proc."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import socket
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from tardis import libc, process
from tardis.runc.status import Status

_LISTENING, _CLOSED = "0A", "07"
_TCP_REPAIR = 19
_EVERYWHERE = "/."  # CRIU drops the first slash, so it cannot open a bare "/".
_PLAIN = re.compile(r"[A-Za-z0-9_./+@-]{1,500}")
_MAX_PLACES = 2000


class Connection(NamedTuple):
    on_loopback: bool
    # It has data that is not read, or not acknowledged.
    busy: bool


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


def connections(pids: Sequence[int]) -> list[Connection]:
    """The TCP connections of which these processes hold an end."""
    ours = {target[8:-1] for _, target in _descriptors(pids) if target.startswith("socket:[")}
    found = []
    for table in ("tcp", "tcp6") if ours else ():
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            for row in map(str.split, Path(f"/proc/{pids[0]}/net/{table}").read_text().splitlines()[1:]):
                if row[9] in ours and row[3] not in (_LISTENING, _CLOSED):
                    found.append(Connection(_is_loopback(row[1]), bool(row[4].strip("0:"))))
    return found


def end_repair(pids: Sequence[int], inodes: set[int]) -> None:
    """Take sockets out of the mode that CRIU leaves them in, in which they close without telling the peer."""
    targets = {f"socket:[{inode}]" for inode in inodes}
    for pid in pids if targets else ():
        for link in [link for link, target in _descriptors([pid]) if target in targets]:
            fd = int(os.path.basename(link))
            with contextlib.suppress(OSError), socket.socket(fileno=libc.copy_descriptor(pid, fd)) as theirs:
                theirs.setsockopt(socket.IPPROTO_TCP, _TCP_REPAIR, 0)
                # What lingers after the close must not keep a restored listener from its port.
                theirs.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)


def open_files(pids: Sequence[int]) -> dict[str, int]:
    """What their descriptors are called, each with its device number if it is a device, and else 0."""
    found = {}
    for link, target in _descriptors(pids):
        found[target] = 0
        if target.startswith("/dev/"):  # Anything else may be on a network that does not answer.
            with contextlib.suppress(OSError):
                found[target] = os.stat(link).st_rdev
    return found


def places_of_watches(pids: Sequence[int]) -> list[str]:
    """Where CRIU is to search for watched files, so that it comes to /proc and volumes last.

    Only plain names are given: they go into CRIU's configuration, and the last place covers the rest.
    """
    if not any("notify" in target and target.startswith("anon_inode:") for _, target in _descriptors(pids)):
        return [_EVERYWHERE]
    root, places = f"/proc/{pids[0]}/root", list[str]()
    with contextlib.suppress(OSError):
        table = Path(f"/proc/{pids[0]}/mountinfo").read_text(errors="replace")
        points = {line.split(" ")[4] for line in table.split("\n") if line}
        above = {str(parent).rstrip("/") for point in points for parent in Path(point).parents}
        pending = [""]
        for directory in pending:
            with os.scandir(root + directory) as entries:
                for entry in itertools.islice(entries, _MAX_PLACES - len(places)):
                    if _PLAIN.fullmatch(path := f"{directory}/{entry.name}") and path not in points:
                        leads_to_a_mount = path in above and entry.is_dir(follow_symlinks=False)
                        (pending if leads_to_a_mount else places).append(path)
        places += reversed(pending[1:])
    return [*places, _EVERYWHERE]


def _is_loopback(address: str) -> bool:
    host = address.removeprefix("0000000000000000FFFF0000").partition(":")[0]
    return host.endswith("7F") if len(host) == 8 else host == "0" * 24 + "01000000"


def _descriptors(pids: Sequence[int]) -> Iterator[tuple[str, str]]:
    for pid in pids:
        with contextlib.suppress(OSError):
            for entry in list(os.scandir(f"/proc/{pid}/fd")):
                with contextlib.suppress(OSError):
                    yield entry.path, os.readlink(entry.path)
