"""TCP connections. Those within the container follow the job, and those to the outside come back closed."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from tardis import libc, log
from tardis.resources.base import Resource
from tardis.resources.namespaces import has_own_network
from tardis.resources.processes import descriptors, tree
from tardis.resources.situation import Saving

LISTENING, _CLOSED = "0A", "07"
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
        if self._keeps_some and any(saving.images.glob("tcp-stream-*.img")):
            from tardis.resources import socket_images

            # A connection to the outside cannot follow the job, so it is closed in the checkpoint alone.
            closed = socket_images.close_those_to_the_outside(saving.images, has_own_network(saving.pid))
            end_repair(tree(saving.running), closed)


class Connection(NamedTuple):
    # Loopback also carries what a container sends to its own address.
    on_loopback: bool
    # It has data that is not read, or not acknowledged.
    busy: bool


def connections(pids: Sequence[int]) -> list[Connection]:
    """The TCP connections of which these processes hold an end."""
    ours = {target[8:-1] for _, target in descriptors(pids) if target.startswith("socket:[")}
    rows = [row for row in socket_table(pids[0], "tcp") if row[9] in ours] if ours else []
    ends = {(_host(row[1]), row[1][-4:]) for row in rows}
    return [
        Connection(_is_loopback(row[1]) or (_host(row[2]), row[2][-4:]) in ends, bool(row[4].strip("0:")))
        for row in rows
        if row[3] not in (LISTENING, _CLOSED)
    ]


def socket_table(pid: int, protocol: str) -> list[list[str]]:
    """The rows of /proc/net for IPv4 and IPv6."""
    rows: list[list[str]] = []
    for table in protocol, f"{protocol}6":
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            rows += map(str.split, Path(f"/proc/{pid}/net/{table}").read_text().splitlines()[1:])
    return rows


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


def _host(address: str) -> str:
    return address.removeprefix("0000000000000000FFFF0000").partition(":")[0]


def _is_loopback(address: str) -> bool:
    host = _host(address)
    return host.endswith("7F") if len(host) == 8 else host == "0" * 24 + "01000000"
