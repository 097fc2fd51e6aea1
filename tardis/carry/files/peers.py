"""The other running containers that have one of the job's volumes, such as a pod's sidecars."""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import re
import stat
import time
from collections.abc import Iterator
from pathlib import Path

from tardis.bundle import binds
from tardis.linux import mounts, process

_Inode = tuple[int, int]


class Peers:
    def __init__(self, source: Path) -> None:
        self._source, self._pids, starts = source, list[int](), []
        self._containers = _containers()
        for pids in self._containers:
            if seen := sightings(pids[0], source):
                self._pids += pids
                if any(each.is_writable for each in seen):
                    starts += [each for pid in pids if (each := process.Process.of(pid).started) >= 0]
        booted = time.time() - time.clock_gettime(time.CLOCK_BOOTTIME)
        self._since = booted + min(starts) / os.sysconf("SC_CLK_TCK") if starts else None

    def __bool__(self) -> bool:
        return bool(self._pids)

    def may_have_changed(self, found: os.stat_result) -> bool:
        """Whether it was last changed while one of them ran and could write."""
        return self._since is not None and found.st_ctime >= self._since

    def have_made(self, found: os.stat_result) -> bool:
        """For a pod in which the job has yet to run. An init container may have run beside them."""
        is_an_input = any(start <= found.st_ctime < end for start, end in self._turns_of_init_containers)
        return self.may_have_changed(found) and not is_an_input

    def have_open(self, found: os.stat_result) -> bool:
        return (found.st_dev, found.st_ino) in self._open

    def write_to(self, found: os.stat_result) -> bool:
        return self._open.get((found.st_dev, found.st_ino), False)

    def listen_at(self, name: bytes) -> bool:
        """The kernel shows a socket's path as its owner spelt it, so only the last name is compared."""
        return name in self._socket_names

    @functools.cached_property
    def _open(self) -> dict[_Inode, bool]:
        """What they have open or mapped on the volume, and whether for writing."""
        found: dict[_Inode, bool] = {}
        for pids in (each for each in self._containers if each[0] in self._pids):
            inside = tuple(f"{each.point}" for each in sightings(pids[0], self._source))
            for link in (each for pid in pids for each in _links(pid)):
                with contextlib.suppress(OSError):
                    if os.readlink(link).startswith(inside):
                        # The mode of a link in /proc is the mode that the file was opened with.
                        held, writes = os.stat(link), bool(os.lstat(link).st_mode & stat.S_IWUSR)
                        found[held.st_dev, held.st_ino] = found.get((held.st_dev, held.st_ino)) or writes
        return found

    @functools.cached_property
    def _socket_names(self) -> set[bytes]:
        names = set()
        for pid in (each[0] for each in self._containers if each[0] in self._pids):
            with contextlib.suppress(OSError):
                rows = (
                    line.split(None, 7) for line in Path(f"/proc/{pid}/net/unix").read_bytes().splitlines()
                )
                names |= {os.path.basename(row[7]) for row in rows if row[7:]}
        return names

    @functools.cached_property
    def _turns_of_init_containers(self) -> list[tuple[float, float]]:
        """The kubelet makes a directory for each container just before it, and an init container runs alone.

        So one that has ended had its turn until the next directory was made. The last is the job's own.
        """
        if not (pod := binds.pod_directory(self._source)):
            return []
        made = sorted((each.stat().st_mtime, each.name) for each in pod.glob("containers/*"))
        pattern = re.compile(rf".*/{re.escape(pod.name)}/containers/([^/]+)/[^/]+")
        roots = (str(row.root) for pids in self._containers for row in _mounts(pids[0]))
        running = {found[1] for root in roots if (found := pattern.fullmatch(root))}
        pairs = itertools.pairwise(made)
        return [(start, end) for (start, name), (end, _) in pairs if name not in running]


def sightings(pid: int, source: Path) -> list[mounts.Mount]:
    """Where a container has the volume at `source`, a part of it, or the emptyDir that it is a part of."""
    device, root, whole, on_node = _located(source)
    return [
        row
        for row in _mounts(pid, device)
        if row.root.is_relative_to(root) or (root.is_relative_to(row.root) and row.root.is_relative_to(whole))
        # A container that has the node's own directories sees the node's mounts in them.
        if on_node not in f"{row.point}/"
    ]


@functools.lru_cache(64)
def _located(source: Path) -> tuple[bytes, Path, Path, str]:
    """Its device, its path there and that of its whole volume, and a part of its path on the node."""
    real = Path(os.path.realpath(source))
    row = mounts.holding(real)
    root, pod = row.root / real.relative_to(row.point), binds.pod_directory(source)
    # A volume in memory is a file system of its own.
    whole = next(
        (each for each in (root, *root.parents) if each.parent.name.endswith("~empty-dir")), Path("/")
    )
    return row.device, root, whole, f"/pods/{pod.name}/" if pod else f"/{real.parent.name}/{real.name}/"


def _mounts(pid: int | str, device: bytes | None = None) -> Iterator[mounts.Mount]:
    """None if the process has gone."""
    with contextlib.suppress(OSError):
        yield from mounts.listed(pid, device)


def _containers() -> list[list[int]]:
    """The processes of each mount namespace that has another root than ours."""
    found: dict[str, list[int]] = {}
    ours = os.readlink("/proc/self/ns/mnt")
    for pid in process.all_pids():
        with contextlib.suppress(OSError):
            if (namespace := os.readlink(f"/proc/{pid}/ns/mnt")) != ours:
                found.setdefault(namespace, []).append(pid)
    root = _root_of("self")
    return [pids for pids in found.values() if _root_of(pids[0]) not in (root, None)]


def _root_of(pid: int | str) -> tuple[bytes, Path] | None:
    return next(((row.device, row.root) for row in _mounts(pid) if row.point == Path("/")), None)


def _links(pid: int) -> Iterator[str]:
    for kind in "fd", "map_files":
        with contextlib.suppress(OSError):
            yield from [f"/proc/{pid}/{kind}/{name}" for name in os.listdir(f"/proc/{pid}/{kind}")]
