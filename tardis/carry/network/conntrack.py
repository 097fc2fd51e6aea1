"""Telling the kernel's connection tracking how to translate a TCP connection that is open already."""

from __future__ import annotations

import contextlib
import socket
import struct
from collections.abc import Sequence
from typing import NamedTuple

from tardis.carry.process.namespaces import set_sysctls
from tardis.linux import netlink

# From the kernel's nfnetlink_conntrack.h.
_NETFILTER, _NEW, _DELETE, _NESTED = 12, 0x100, 0x102, 0x8000
_ORIGINAL, _REPLY, _PROTOCOL_INFO, _SOURCE_NAT, _TIMEOUT, _MARK, _DESTINATION_NAT = 1, 2, 4, 6, 7, 8, 13
_ESTABLISHED, _ANY_WINDOW = 3, 0x8
# An entry that times out is not made again, so an idle connection gets the longest that the kernel allows.
_LONGEST = 2_000_000
_TIMEOUTS = "established", "close_wait", "fin_wait"


class Flow(NamedTuple):
    """IPv4 addresses and ports, as one end has them."""

    address: str
    port: int
    peer_address: str
    peer_port: int


def translate(pid: int, flows: Sequence[tuple[Flow, Flow]], mark: int) -> None:
    """Each pair is a connection as its socket has it, and as its packets are to have it."""
    if not flows:
        return
    set_sysctls(pid, {f"net.netfilter.nf_conntrack_tcp_timeout_{each}": str(_LONGEST) for each in _TIMEOUTS})
    head = struct.pack("=B3x", socket.AF_INET)
    flags = bytes([_ANY_WINDOW, _ANY_WINDOW])
    tcp = _nested(_PROTOCOL_INFO, {1 | _NESTED: _fields({1: bytes([_ESTABLISHED]), 4: flags, 5: flags})})
    with netlink.connect(pid, _NETFILTER) as kernel:
        for each in (flow for pair in flows for flow in pair):
            with contextlib.suppress(FileNotFoundError):
                netlink.ask(kernel, _DELETE, netlink.ACKNOWLEDGE, head + _tuple(_ORIGINAL, each))
        for inner, outer in flows:
            body = _tuple(_ORIGINAL, inner) + _tuple(_REPLY, Flow(*inner[2:], *inner[:2])) + tcp
            body += _nat(_SOURCE_NAT, *outer[:2]) + _nat(_DESTINATION_NAT, *outer[2:])
            body += _fields({_TIMEOUT: struct.pack("!I", _LONGEST), _MARK: struct.pack("!I", mark)})
            netlink.ask(kernel, _NEW, netlink.ACKNOWLEDGE | netlink.CREATE, head + body)


def _tuple(kind: int, flow: Flow) -> bytes:
    addresses = {1: socket.inet_aton(flow.address), 2: socket.inet_aton(flow.peer_address)}
    ports = {1: bytes([socket.IPPROTO_TCP]), 2: flow.port.to_bytes(2), 3: flow.peer_port.to_bytes(2)}
    return _nested(kind, {1 | _NESTED: _fields(addresses), 2 | _NESTED: _fields(ports)})


def _nat(kind: int, address: str, port: int) -> bytes:
    """A range of one address and one port."""
    packed, ports = socket.inet_aton(address), _fields(dict.fromkeys((1, 2), port.to_bytes(2)))
    return _nested(kind, {1: packed, 2: packed, 3 | _NESTED: ports})


def _nested(kind: int, values: dict[int, bytes]) -> bytes:
    return netlink.attribute(kind | _NESTED, _fields(values))


def _fields(values: dict[int, bytes]) -> bytes:
    return b"".join(netlink.attribute(*each) for each in values.items())
