"""Having a member reach the others at the addresses that it knows, wherever they are now.

Packets between members have the addresses that their containers have now, so the cluster sees nothing odd.
Each member translates them in its own network namespace.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Sequence

from tardis.carry.network import conntrack, interfaces, iptables
from tardis.carry.network.conntrack import Flow
from tardis.carry.network.member_links import Carried
from tardis.carry.process.namespaces import set_sysctls
from tardis.checkpoint.manifest import GroupMember
from tardis.errors import TardisError

# On packets for another member whose present address is also an earlier one of this container.
_MARK = 0x7A4D
_CHAINS = ("nat", "OUTPUT"), ("nat", "INPUT"), ("nat", "PREROUTING"), ("mangle", "OUTPUT")


def route(pid: int, me: GroupMember, members: Sequence[GroupMember], links: Iterable[Carried] = ()) -> None:
    """`links` are connections that are open, and that nothing has been sent on since the move."""
    others = list({each.address: each for each in members if each.network != me.network}.values())
    if not (me.address and (others := [each for each in others if each.address])):
        return
    own, namespace = set(map(str, interfaces.own_addresses(pid))), iptables.namespace_of(pid)
    known, crossed = (
        {it: each for each in others for it in each.known},
        [it for it in others if it.address in own],
    )
    outgoing = [
        f"-d {it} -j DNAT --to-destination {to.address}" for it, to in known.items() if it != to.address
    ]
    # This rule also keeps the tracking of connections on.
    marks = [f"-m connmark --mark {_MARK} {f'-j MARK --set-mark {_MARK}' * bool(crossed)}"]
    marks += [f"-d {it} -j MARK --set-mark {_MARK}" for each in crossed for it in each.known]
    for (table, hook), rules in zip(_CHAINS, (outgoing, _sources(others), (), marks), strict=True):
        iptables.fill(namespace, table, hook, f"TARDIS-{hook}", rules)
    # Without this kernel module, only listeners that the checkpoint had are reached on an earlier address.
    with contextlib.suppress(TardisError):
        iptables.fill(namespace, "nat", "PREROUTING", "TARDIS-PREROUTING", _listeners(me, own))
    if crossed:
        set_sysctls(pid, {"net.ipv4.conf.all.accept_local": "1", "net.ipv4.conf.all.rp_filter": "2"})
    with contextlib.closing(interfaces.Loopback(pid)) as loopback:
        loopback.send_out(sorted(own & known.keys()), _MARK * bool(crossed))
    # A new container may have an address that the last one had, and a stale entry can last for a minute.
    interfaces.forget_neighbours(pid, [each.address for each in others])
    places = {each.job: each.address for each in members if each.network != me.network}
    flows = [
        (Flow(*link[:4]), Flow(me.address, link.outer_port, address, link.outer_peer_port))
        for link in links
        if link.peer and (address := places.get(link.peer))
    ]
    conntrack.translate(pid, flows, _MARK)


def clear(pid: int) -> None:
    """For a pod's network, in which a job is to start afresh."""
    for table, hook in _CHAINS:
        iptables.fill(iptables.namespace_of(pid), table, hook, f"TARDIS-{hook}", ())
    with contextlib.closing(interfaces.Loopback(pid)) as loopback:
        loopback.send_out([], 0)


def _sources(others: Iterable[GroupMember]) -> Iterator[str]:
    for each in others:
        if each.known and each.known[0] != each.address:
            yield f"! -i lo -s {each.address} -j SNAT --to-source {each.known[0]}"


def _listeners(me: GroupMember, own: set[str]) -> Iterator[str]:
    """The job may yet listen on the address that it remembers, or on the one that it has now."""
    if me.known and me.known[0] != me.address and me.known[0] in own:
        yield "-m socket --nowildcard -j RETURN"
        for protocol in "tcp", "udp":
            yield f"! -i lo -d {me.address} -p {protocol} -j DNAT --to-destination {me.known[0]}"
