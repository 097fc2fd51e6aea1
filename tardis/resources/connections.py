"""TCP connections. Those on loopback follow the job, and those to the outside come back closed."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from tardis import libc, log
from tardis.resources.base import Resource, Saving
from tardis.resources.processes import descriptors, tree

_LISTENING, _CLOSED = "0A", "07"
_TCP_REPAIR = 19
# CRIU fails if the queue of a connection moves while it reads it. With more, that is too likely.
_MAX_BUSY_CONNECTIONS = 8


class Connections(Resource):
    _keeps_some = False

    def dump_options(self, saving: Saving) -> list[str]:
        if saving.keeps_all_tcp:
            return ["tcp-established"]
        self._keeps_some = _worth_saving(connections(tree(saving.running)))
        return ["tcp-established" if self._keeps_some else "tcp-close", "network-lock skip"]

    def edit_images(self, saving: Saving) -> None:
        from tardis.resources import socket_images

        if self._keeps_some:
            # A connection to the outside cannot follow the job, so it is closed in the checkpoint alone.
            end_repair(tree(saving.running), socket_images.close_those_to_the_outside(saving.images))


class Connection(NamedTuple):
    on_loopback: bool
    # It has data that is not read, or not acknowledged.
    busy: bool


def connections(pids: Sequence[int]) -> list[Connection]:
    """The TCP connections of which these processes hold an end."""
    ours = {target[8:-1] for _, target in descriptors(pids) if target.startswith("socket:[")}
    found = []
    for table in ("tcp", "tcp6") if ours else ():
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            for row in map(str.split, Path(f"/proc/{pids[0]}/net/{table}").read_text().splitlines()[1:]):
                if row[9] in ours and row[3] not in (_LISTENING, _CLOSED):
                    found.append(Connection(_is_loopback(row[1]), bool(row[4].strip("0:"))))
    return found


def end_repair(pids: Sequence[int], inodes: set[int]) -> None:
    """Take sockets out of the mode that CRIU leaves them in, in which they close without telling the peer."""
    import socket

    targets = {f"socket:[{inode}]" for inode in inodes}
    for pid in pids if targets else ():
        for link in [link for link, target in descriptors([pid]) if target in targets]:
            fd = int(os.path.basename(link))
            with contextlib.suppress(OSError), socket.socket(fileno=libc.copy_descriptor(pid, fd)) as theirs:
                theirs.setsockopt(socket.IPPROTO_TCP, _TCP_REPAIR, 0)
                # What lingers after the close must not keep a restored listener from its port.
                theirs.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)


def _worth_saving(connections: list[Connection]) -> bool:
    """CRIU saves the state of all connections or of none, and only those on loopback are of use later."""
    outside = [each for each in connections if not each.on_loopback]
    if outside and len(outside) == len(connections):
        return False
    if (busy := sum(each.busy for each in outside)) > _MAX_BUSY_CONNECTIONS:
        log.warning(
            "checkpoint.loopback_closed",
            f"{busy} connections to the outside are busy, so a restore will close those on loopback too",
        )
        return False
    return True


def _is_loopback(address: str) -> bool:
    host = address.removeprefix("0000000000000000FFFF0000").partition(":")[0]
    return host.endswith("7F") if len(host) == 8 else host == "0" * 24 + "01000000"
