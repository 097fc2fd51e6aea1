"""The addresses of a container's network namespace, and adding some to its loopback."""

from __future__ import annotations

import contextlib
import ipaddress
import itertools
import re
import socket
import struct
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from tardis.carry.network.socket_images import Address
from tardis.carry.process.namespaces import set_sysctls
from tardis.linux import netlink

# From the kernel's rtnetlink.h and if_addr.h.
_NEW_ADDRESS, _DELETE_ADDRESS, _NEW_ROUTE, _DELETE_ROUTE, _DELETE_NEIGHBOUR = 20, 21, 24, 25, 29
_LOCAL, _LIFETIMES, _NO_DUPLICATE_CHECK, _HOST_SCOPE, _FOREVER = 2, 6, 0x2, 254, 0xFFFFFFFF
_DESTINATION, _DEVICE, _MAIN_TABLE, _BY_HAND, _UNICAST = 1, 4, 254, 3, 1
_LOOPBACK = 1
# And from fib_rules.h.
_NEW_RULE, _DELETE_RULE, _SOURCE, _PRIORITY, _PORTS, _LOCAL_TABLE, _LOOK_UP = 32, 33, 2, 6, 24, 255, 1
_FROM_DEVICE, _MARK, _EXCLUSIVE = 3, 10, 0x200
# The old address may be a neighbour's by now. By default Linux would answer for it, and ask in its name.
_NO_ARP_FOR_LOOPBACK = {"net.ipv4.conf.all.arp_ignore": "1", "net.ipv4.conf.all.arp_announce": "2"}


def own_addresses(pid: int) -> set[Address]:
    """Without those that mean nothing beyond one machine or one link."""
    texts = re.findall(r"\|-- (\S+)\n\s+/32 host LOCAL", Path(f"/proc/{pid}/net/fib_trie").read_text())
    found = {ipaddress.ip_address(text) for text in texts}
    with contextlib.suppress(FileNotFoundError):
        rows = Path(f"/proc/{pid}/net/if_inet6").read_text(errors="replace").splitlines()
        found |= {
            each for row in rows if not (each := ipaddress.IPv6Address(int(row[:32], 16))).is_link_local
        }
    return {each for each in found if not each.is_loopback}


def with_interfaces(pid: int) -> list[tuple[Address, int]]:
    """Every address and its interface's index. Those on loopback come first, in the order of their age."""
    with netlink.connect(pid, socket.NETLINK_ROUTE) as kernel:
        found = [(ipaddress.ip_address(text), index) for text, index, _ in netlink.addresses(kernel)]
    return sorted(found, key=lambda each: each[1])


def forget_neighbours(pid: int, texts: Iterable[str]) -> None:
    """Have the container ask anew which link-layer address each of these IPv4 addresses has."""
    indexes = {index for _, index in with_interfaces(pid)} - {_LOOPBACK}
    with netlink.connect(pid, socket.NETLINK_ROUTE) as kernel:
        for text, index in itertools.product(texts, indexes):
            body = struct.pack("=B3xi4x", socket.AF_INET, index)
            body += netlink.attribute(_DESTINATION, ipaddress.IPv4Address(text).packed)
            with contextlib.suppress(FileNotFoundError):
                netlink.ask(kernel, _DELETE_NEIGHBOUR, netlink.ACKNOWLEDGE, body)


def parse_end(text: str) -> tuple[Address, int]:
    """An address and a port, as a socket table of /proc/net has them."""
    host, port = text.split(":")
    words = [int(host[at : at + 8], 16) for at in range(0, len(host), 8)]
    address = ipaddress.ip_address(struct.pack(f"={len(words)}I", *words))
    return getattr(address, "ipv4_mapped", None) or address, int(port, 16)


class Loopback:
    """Its methods raise ValueError for a text that is no address."""

    def __init__(self, pid: int) -> None:
        self._pid, self._kernel = pid, netlink.connect(pid, socket.NETLINK_ROUTE)

    def close(self) -> None:
        self._kernel.close()

    def add_address(self, text: str) -> bool:
        """False if the container has it already. New traffic to the outside never comes from it."""
        if ipaddress.ip_address(text) in own_addresses(self._pid):
            return False
        set_sysctls(self._pid, _NO_ARP_FOR_LOOPBACK)
        self._ask(_NEW_ADDRESS, _address(text))
        return True

    def has(self, text: str) -> bool:
        return (ipaddress.ip_address(text), _LOOPBACK) in with_interfaces(self._pid)

    def remove_address(self, text: str) -> None:
        with contextlib.suppress(OSError, ValueError):
            self._ask(_DELETE_ADDRESS, _address(text))

    def share_address(self, text: str, ports: Sequence[tuple[int, int]]) -> None:
        """Send traffic for an IPv4 address on loopback to whoever else has it, but for these ranges of ports.

        Without a route to the outside, all of it stays here.
        """
        address = ipaddress.IPv4Address(text).packed
        to_it = netlink.attribute(_DESTINATION, address)
        self._look_up_own_later()
        # A new connection is routed once with no source, and from then on with the one that it was given.
        self._rule(_NEW_RULE, 1, _LOCAL_TABLE, to_it + netlink.attribute(_SOURCE, address), 32, 32)
        unrouted = netlink.attribute(_SOURCE, bytes(4))
        for first, last in ports:
            these = netlink.attribute(_PORTS, struct.pack("=HH", first, last))
            self._rule(_NEW_RULE, 1, _LOCAL_TABLE, to_it + unrouted + these, 32, 32)
        self._rule(_NEW_RULE, 2, _MAIN_TABLE, to_it, 32)

    def send_out(self, texts: Sequence[str], mark: int) -> None:
        """Send what the container addresses to these IPv4 addresses of its own to the outside.

        So too any packet with `mark`, unless that is 0. This replaces what an earlier call has set.
        """
        while self._rule(_DELETE_RULE, 0, _MAIN_TABLE):
            pass
        if texts or mark:
            self._look_up_own_later()
        for text in texts:
            to_it = netlink.attribute(_DESTINATION, ipaddress.IPv4Address(text).packed)
            self._rule(_NEW_RULE, 0, _MAIN_TABLE, to_it + netlink.attribute(_FROM_DEVICE, b"lo\0"), 32)
        if mark:
            self._rule(_NEW_RULE, 0, _MAIN_TABLE, netlink.attribute(_MARK, struct.pack("=I", mark)))

    def _look_up_own_later(self) -> None:
        """The lookup of the container's own addresses comes first, unless it is moved."""
        self._rule(_NEW_RULE, 3, _LOCAL_TABLE)
        self._rule(_DELETE_RULE, 0, _LOCAL_TABLE)

    def _rule(
        self, kind: int, priority: int, table: int, match: bytes = b"", to: int = 0, of: int = 0
    ) -> bool:
        """False if nothing had to change. `to` and `of` are the lengths of the two addresses' prefixes."""
        head = struct.pack("=8BI", socket.AF_INET, to, of, 0, table, 0, 0, _LOOK_UP, 0)
        body = head + netlink.attribute(_PRIORITY, struct.pack("=I", priority)) + match
        flags = netlink.ACKNOWLEDGE | (netlink.CREATE | _EXCLUSIVE) * (kind == _NEW_RULE)
        with contextlib.suppress(FileExistsError, FileNotFoundError):
            netlink.ask(self._kernel, kind, flags, body)
            return True
        return False

    def has_route_to(self, text: str) -> bool:
        with netlink.socket_in(self._pid, _family(ipaddress.ip_address(text)), socket.SOCK_DGRAM) as trial:
            return trial.connect_ex((text, 9)) == 0  # This sends nothing.

    @contextlib.contextmanager
    def route_to(self, text: str) -> Iterator[None]:
        peer = ipaddress.ip_address(text)
        route = struct.pack(
            "=8BI", _family(peer), peer.max_prefixlen, 0, 0, _MAIN_TABLE, _BY_HAND, 0, _UNICAST, 0
        )
        route += netlink.attribute(_DESTINATION, peer.packed)
        route += netlink.attribute(_DEVICE, struct.pack("=I", _LOOPBACK))
        self._ask(_NEW_ROUTE, route)
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                self._ask(_DELETE_ROUTE, route)

    def _ask(self, kind: int, body: bytes) -> None:
        creates = kind in (_NEW_ADDRESS, _NEW_ROUTE)
        netlink.ask(self._kernel, kind, netlink.ACKNOWLEDGE | netlink.CREATE * creates, body)


def _address(text: str) -> bytes:
    address = ipaddress.ip_address(text)
    head = struct.pack(
        "=4BI", _family(address), address.max_prefixlen, _NO_DUPLICATE_CHECK, _HOST_SCOPE, _LOOPBACK
    )
    # IPv6 has no host scope. It passes over an address that is valid and no longer preferred.
    lifetimes = netlink.attribute(_LIFETIMES, struct.pack("=4I", 0, _FOREVER, 0, 0)) * (address.version == 6)
    return head + netlink.attribute(_LOCAL, address.packed) + lifetimes


def _family(address: Address) -> int:
    return socket.AF_INET if address.version == 4 else socket.AF_INET6
