"""The kernel's table of mounts."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_NETWORK_TYPES = "9p afs beegfs ceph cifs fuse gfs2 glusterfs gpfs lustre nfs nfs4 ocfs2 smb3 virtiofs wekafs"


class Mount(NamedTuple):
    id: int
    point: Path
    root: Path
    type: str
    source: str
    # The file system's own.
    options: tuple[str, ...]
    device: bytes
    is_writable: bool
    # What is mounted below it also shows in other namespaces.
    is_shared: bool

    @property
    def is_network(self) -> bool:
        return is_network_type(self.type)


def is_network_type(kind: str) -> bool:
    return kind.partition(".")[0] in _NETWORK_TYPES.split()


def table(pid: int | str = "self") -> list[Mount]:
    """The mounts that process `pid` sees."""
    return list(listed(pid))


def listed(pid: int | str, device: bytes | None = None) -> Iterator[Mount]:
    """As `table`, or only those of one device. A line is parsed only when it is asked for."""
    for line in Path(f"/proc/{pid}/mountinfo").read_bytes().split(b"\n")[:-1]:
        number, _, on, root, point, flags, *rest = line.split(b" ")
        if device in (None, on):
            kind, source, options = rest[rest.index(b"-") + 1 :][:3]
            yield Mount(
                int(number),
                Path(unescape(point)),
                Path(unescape(root)),
                unescape(kind),
                unescape(source),
                tuple(map(unescape, options.split(b","))),
                on,
                is_writable=flags.startswith(b"rw"),
                is_shared=rest[0].startswith(b"shared:"),
            )


def holding(path: Path) -> Mount:
    """The mount that the existing `path` is on."""
    fd = os.open(path, os.O_PATH)
    try:
        mount_id = int(Path(f"/proc/self/fdinfo/{fd}").read_text().split("mnt_id:")[1].split()[0])
    finally:
        os.close(fd)
    for mount in table():
        if mount.id == mount_id:
            return mount
    raise FileNotFoundError(f"{path} is on no mount of this namespace")


def cgroup_directory(controller: str, path: Path) -> Path | None:
    """Where a cgroup that /proc names is mounted. The controller of v2 has the empty name."""
    for each in table():
        is_its = (
            each.type == "cgroup" and controller in each.options if controller else each.type == "cgroup2"
        )
        if is_its and path.is_relative_to(each.root):
            return each.point / path.relative_to(each.root)
    return None


def unescape(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), field))
