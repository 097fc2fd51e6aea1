"""The kernel's table of mounts."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path

_NETWORK_TYPES = "9p afs beegfs ceph cifs fuse gfs2 glusterfs gpfs lustre nfs nfs4 ocfs2 smb3 virtiofs wekafs"


@dataclass(frozen=True)
class Mount:
    id: int
    point: Path
    root: Path
    type: str
    source: str
    options: tuple[str, ...]

    @property
    def is_network(self) -> bool:
        return is_network_type(self.type)


def is_network_type(kind: str) -> bool:
    return kind.partition(".")[0] in _NETWORK_TYPES.split()


def table(pid: int | str = "self") -> list[Mount]:
    """The mounts that process `pid` sees, with the file system's own options."""
    mounts = []
    for line in Path(f"/proc/{pid}/mountinfo").read_bytes().split(b"\n")[:-1]:
        fields = line.split(b" ")
        kind, source, options = fields[fields.index(b"-", 6) + 1 :][:3]
        point, root = Path(unescape(fields[4])), Path(unescape(fields[3]))
        mounts.append(
            Mount(
                int(fields[0]),
                point,
                root,
                unescape(kind),
                unescape(source),
                (*map(unescape, options.split(b",")),),
            )
        )
    return mounts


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


def unescape(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), field))
