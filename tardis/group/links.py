"""Finding the TCP connections that have an end in each of two members.

The ends are matched by their sequence numbers, which no translation of addresses changes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from tardis.errors import CheckpointError, Reason
from tardis.records import stored

_WRAP = 1 << 32
# No queue of a socket is longer.
_NEAR = 1 << 25


@stored("inode port peer_port sent received is_ipv4")
class End(NamedTuple):
    """A connection as one member's dump has it."""

    inode: int
    port: int
    peer_port: int
    # The sequence numbers of the next byte to go out, and of the next to come in.
    sent: int
    received: int
    is_ipv4: bool


@stored("inode peer port peer_port")
class MemberLink(NamedTuple):
    """An end whose other end is another member's."""

    inode: int
    # That member's place among the group's.
    peer: int
    # The ports that its packets have between the two members after a move.
    port: int
    peer_port: int


def pair(ends: Sequence[Sequence[End]], networks: Sequence[str]) -> tuple[tuple[MemberLink, ...], ...]:
    """Each member's links. Raises CheckpointError if bytes were on their way, which neither dump may have."""
    found: list[list[MemberLink]] = [[] for _ in ends]
    single = {(end.sent, end.received): (member, end) for member, own in enumerate(ends) for end in own}
    taken = set[tuple[str, int, str, int]]()
    for key, (one, end) in list(single.items()):
        other, peer = single.get(key[::-1], (one, end))
        if other == one:
            continue
        del single[key], single[key[::-1]]
        here, there, port = networks[one], networks[other], end.port
        if here == there or (end.is_ipv4 and peer.is_ipv4):
            # Two connections may differ only in their addresses, which a move makes the same.
            while (here, port, there, peer.port) in taken:
                port = port % 65_535 + 1
            taken |= {(here, port, there, peer.port), (there, peer.port, here, port)}
            found[one].append(MemberLink(end.inode, other, port, peer.port))
            found[other].append(MemberLink(peer.inode, one, peer.port, port))
    _refuse_torn(list(single.values()))
    return tuple(map(tuple, found))


def _refuse_torn(single: list[tuple[int, End]]) -> None:
    by_peer_port: dict[int, list[tuple[int, End]]] = {}
    for member, end in single:
        by_peer_port.setdefault(end.peer_port, []).append((member, end))
    # A Service changes the server's port, but not the client's.
    for one, end in single:
        for other, peer in by_peer_port.get(end.port, ()):
            if one != other and _is_near(end.sent, peer.received) and _is_near(end.received, peer.sent):
                message = "data was on its way between two members of the group as they were saved"
                raise CheckpointError(message, reason=Reason.CONNECTION_BUSY)


def _is_near(one: int, other: int) -> bool:
    return (one - other + _NEAR) % _WRAP < 2 * _NEAR
