"""Keeping the kernel from giving up on the connections of a member that waits for the others."""

from __future__ import annotations

import contextlib
import socket
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from tardis.carry import details
from tardis.carry.network import live_sockets
from tardis.carry.network.member_links import Carried
from tardis.linux.survey import Survey
from tardis.records import stored

_DETAILS = "timeouts"
_OPTIONS = (socket.SOL_SOCKET, socket.SO_KEEPALIVE), (socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT)


@stored("values")
class Timeouts(NamedTuple):
    # Of `_OPTIONS`, by the socket's inode.
    values: dict[str, tuple[int, ...]]


def suspend(pid: int, links: Sequence[Carried], directory: Path) -> None:
    """Turn their timeouts off, once those are noted in `directory`."""
    if not details.read(directory, _DETAILS, Timeouts):
        found = {
            str(inode): tuple(it.getsockopt(*each) for each in _OPTIONS) for inode, it in _open(pid, links)
        }
        details.write(directory, _DETAILS, Timeouts({key: it for key, it in found.items() if any(it)}))
    for _, theirs in _open(pid, links):
        for each in _OPTIONS:
            theirs.setsockopt(*each, 0)


def are_suspended(directory: Path) -> bool:
    return bool((then := details.read(directory, _DETAILS, Timeouts)) and then.values)


def reinstate(pid: int, directory: Path) -> None:
    if (then := details.read(directory, _DETAILS, Timeouts)) and then.values:
        for inode, theirs in live_sockets.tcp(Survey(pid)):
            for option, value in zip(_OPTIONS, then.values.get(str(inode), ()), strict=False):
                if value and not theirs.getsockopt(*option):
                    theirs.setsockopt(*option, value)
    (directory / f"{_DETAILS}.json").unlink(missing_ok=True)


def are_open(pid: int, links: Sequence[Carried]) -> bool:
    """Whether none of them has been reset or has timed out all the same."""
    linked = [each for each in links if each.peer]
    return sum(1 for _ in _open(pid, linked)) == len(linked)


def silence(pid: int, links: Sequence[Carried] | None = None) -> None:
    """Have these connections, or else all, end with their process and send nothing."""
    for _, theirs in live_sockets.tcp(Survey(pid)) if links is None else _open(pid, links):
        with contextlib.suppress(OSError):
            theirs.setsockopt(socket.IPPROTO_TCP, live_sockets.TCP_REPAIR, 1)


def _open(pid: int, links: Sequence[Carried]) -> Iterator[tuple[int, socket.socket]]:
    wanted = {each[:4] for each in links}
    for inode, theirs in live_sockets.tcp(Survey(pid)) if wanted else ():
        try:
            here, there = theirs.getsockname(), theirs.getpeername()
        except OSError:
            continue
        if (str(live_sockets.address(here)), here[1], str(live_sockets.address(there)), there[1]) in wanted:
            yield inode, theirs
