"""NAT inside a container that has kept an old address, so that the outside sees only its new one."""

from __future__ import annotations

import ipaddress
from collections.abc import Iterator, Sequence

from tardis import log
from tardis.carry.network import iptables
from tardis.errors import TardisError

_LOOPBACK = {4: "127.0.0.0/8", 6: "::1"}


def set_up(
    pid: int, addresses: Sequence[str], listeners: Sequence[tuple[str, str, int]], *, in_use: bool = True
) -> None:
    """`listeners` has protocols, addresses and ports.

    After a failure all still works within the container. It is logged if sockets use the addresses.
    """
    for version, loopback in _LOOPBACK.items():
        if not (kept := [each for each in addresses if ipaddress.ip_address(each).version == version]):
            continue
        try:
            iptables.apply(iptables.namespace_of(pid), "nat", _rules(kept, listeners, loopback), version)
        except TardisError as error:
            message = f"the sockets on the old address {', '.join(kept)} work only within the container"
            say = log.warning if in_use else log.debug
            say("restore.not_translated", f"{message}: {error.message}", hint=error.hint)


def _rules(kept: list[str], listeners: Sequence[tuple[str, str, int]], loopback: str) -> Iterator[str]:
    for address in kept:
        yield f"-A POSTROUTING -s {address} ! -o lo -j MASQUERADE"
        yield f"-I OUTPUT -d {address} -j RETURN"
    for protocol, address, port in listeners:
        if address in kept and protocol in ("tcp", "udp"):
            forward = f"-p {protocol} --dport {port} -j DNAT --to-destination {address}"
            yield f"-A PREROUTING ! -i lo {forward}"
            yield f"-A OUTPUT -o lo ! -d {loopback} {forward}"
