"""What a checkpoint holds of a socket besides CRIU's image of it."""

from __future__ import annotations

from typing import NamedTuple

from tardis.records import stored


@stored("group interface mode sources")
class Membership(NamedTuple):
    group: str
    interface: str
    # Whether the sources are the only ones that it hears, or those that it does not.
    mode: int
    sources: tuple[str, ...]


@stored("sender port data")
class Datagram(NamedTuple):
    sender: str
    port: int
    # In base64.
    data: str


@stored("inode options groups sends_on datagrams")
class Extras(NamedTuple):
    inode: int
    options: dict[str, str]
    groups: tuple[Membership, ...]
    # The interface for multicast, by the version of IP.
    sends_on: dict[str, str]
    datagrams: tuple[Datagram, ...]


@stored("sockets")
class Saved(NamedTuple):
    sockets: tuple[Extras, ...]


@stored("pid number extras")
class Placed(NamedTuple):
    """With the descriptor that the restored job has of it."""

    pid: int
    number: int
    extras: Extras


@stored("sockets")
class PlacedSockets(NamedTuple):
    sockets: tuple[Placed, ...]
