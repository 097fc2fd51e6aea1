"""A member's TCP connections to the others of its group. They follow it, unlike those to the outside."""

from __future__ import annotations

import ipaddress
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from tardis.bundle.job import Job
from tardis.carry import blame, details
from tardis.carry.base import Check, Repair
from tardis.carry.network import iptables
from tardis.carry.network.connections import LISTENING
from tardis.carry.process.namespaces import has_own_network
from tardis.carry.situation import Restoring, Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.checkpoint.manifest import GroupMember
from tardis.errors import CheckpointError, Reason, RestoreError, TardisError
from tardis.group.links import End, MemberLink
from tardis.linux import process
from tardis.linux.survey import Survey
from tardis.node.record import Trigger
from tardis.records import stored

_DETAILS = "links"
_ESTABLISHED, _FIN_WAIT_2, _TIME_WAIT = "01", "05", "06"
# In /proc/net/tcp: a socket's timer for sending again what has not been acknowledged.
_RETRANSMITTING = "01"
_SETTLING = 1
# On the packets by which CRIU gives a restored socket its end of file.
_CRIUS_MARK = 0xC114


@stored("address port peer_address peer_port peer outer_port outer_peer_port")
class Carried(NamedTuple):
    """A connection as the job's socket has it."""

    address: str
    port: int
    peer_address: str
    peer_port: int
    # None if the other end has sent its last byte and is gone.
    peer: Job | None = None
    outer_port: int = 0
    outer_peer_port: int = 0


@stored("links")
class CarriedLinks(NamedTuple):
    links: tuple[Carried, ...]


class GroupConnections(Check, Repair):
    def inspect(self, saving: Saving) -> Iterator[Finding]:
        if not (saving.members or saving.trigger == Trigger.CHECK) or not saving.survey.sockets:
            return
        from tardis.carry.network.interfaces import own_addresses, parse_end

        inside, held = _addresses(saving.members) | own_addresses(saving.pid), saving.survey.sockets
        for row in saving.survey.ip_table("tcp"):
            (peer, port), state, holder = parse_end(row[2]), row[3], held.get(int(row[9]))
            if state in (LISTENING, _FIN_WAIT_2, _TIME_WAIT):
                continue
            if peer in inside or peer.is_loopback:
                # It has yet to be accepted, or was closed with bytes still to deliver. No dump would have it.
                if row[9] == "0" and saving.members and saving.trigger != Trigger.CHECK:
                    message = f"the connection with {peer}:{port} is not accepted yet, or is closing"
                    hint = "Have the group's members accept their connections, and read them to the end"
                    raise CheckpointError(message, hint=hint, reason=Reason.CONNECTION_BUSY)
            elif holder and state == _ESTABLISHED and saving.trigger == Trigger.CHECK:
                message = (
                    "the connection to {} would come back reset, since that peer is not in the job's group"
                )
                remedy = (
                    "If the peer is a part of the job, give both the same TARDIS_GROUP and the same store"
                )
                yield blame.on_holder(holder, "peer", Verdict.NOTE, message, remedy, f"{peer}:{port}")

    def namespaces_made(self, restoring: Restoring, pid: int) -> None:
        links, record = read(restoring.images), restoring.record
        write(restoring.node.state.directory(record.container), links)
        try:
            lock(pid, record.job, links)
        except TardisError as error:
            message = f"the connections to the job's group cannot be restored: {error.message}"
            raise RestoreError(message, hint=error.hint, reason=error.reason) from None


def settle(pid: int) -> None:
    """Give the kernel a moment to deliver what a job has sent before it was frozen."""
    held = Survey(pid).sockets

    def is_settled() -> bool:
        rows = Survey(pid).ip_table("tcp")
        return not any(row[5].startswith(_RETRANSMITTING) for row in rows if int(row[9]) in held)

    if held:
        process.wait_until(is_settled, _SETTLING)


def ends(saving: Saving) -> tuple[End, ...]:
    """The connections in CRIU's images that another member may have the other end of."""
    from tardis.carry.network import tcp_streams

    return tuple(tcp_streams.single_ends(saving.images)) if has_own_network(saving.pid) else ()


def keep(saving: Saving, links: Sequence[MemberLink]) -> dict[int, Carried]:
    """Note in the checkpoint which connections follow the job, and return them by their inodes."""
    from tardis.carry.network import socket_images, tcp_streams

    linked, inside, found = {each.inode: each for each in links}, _addresses(saving.members), {}
    sockets = {each.inode: each for each in socket_images.sockets(saving.images)}
    for each in (sockets[end.inode] for end in ends(saving)):
        carried = Carried(str(each.local[0]), each.local[1], str(each.remote[0]), each.remote[1])
        if link := linked.get(each.inode):
            found[each.inode] = Carried(
                *carried[:4], saving.members[link.peer].job, link.port, link.peer_port
            )
        elif each.state in tcp_streams.HAS_RECEIVED_END and each.remote[0] in inside:
            found[each.inode] = carried
    write(saving.images, tuple(found.values()))
    return found


def write(directory: Path, links: tuple[Carried, ...]) -> None:
    details.write(directory, _DETAILS, CarriedLinks(links))


def read(directory: Path) -> tuple[Carried, ...]:
    found = details.read(directory, _DETAILS, CarriedLinks)
    try:
        return tuple(_checked(each) for each in found.links) if found else ()
    except ValueError as error:
        raise RestoreError(f"the checkpoint is damaged: {error}", reason=Reason.DAMAGED) from None


def lock(pid: int, job: Job, links: Sequence[Carried]) -> None:
    """Drop all that these connections send. It would reach nobody or a stranger, who would reset them."""
    rules: dict[int, list[str]] = {}
    for each in links:
        match = f"-s {each.address} --sport {each.port} -d {each.peer_address} --dport {each.peer_port}"
        rule = f"-p tcp {match} -m mark ! --mark {_CRIUS_MARK} -j DROP"
        rules.setdefault(6 if ":" in each.address else 4, []).append(rule)
    _fill(pid, job, rules)


def unlock(pid: int, job: Job, links: Sequence[Carried]) -> None:
    _fill(pid, job, {6 if ":" in each.address else 4: [] for each in links})


def chain_of(job: Job) -> str:
    """The containers of a pod share their rules, so each has a chain of its own."""
    return f"TARDIS-{zlib.crc32(bytes(job.path)):08x}"


def _fill(pid: int, job: Job, rules: Mapping[int, list[str]]) -> None:
    for version, own in rules.items():
        iptables.fill(iptables.namespace_of(pid), "mangle", "OUTPUT", chain_of(job), own, version)


def _checked(link: Carried) -> Carried:
    """These become words of a rule."""
    if "%" in f"{ipaddress.ip_address(link.address)}{ipaddress.ip_address(link.peer_address)}":
        raise ValueError("an address has a zone")
    return link


def _addresses(members: Sequence[GroupMember]) -> set[ipaddress.IPv4Address | ipaddress.IPv6Address]:
    return {ipaddress.ip_address(it) for each in members for it in (each.address, *each.known) if it}
