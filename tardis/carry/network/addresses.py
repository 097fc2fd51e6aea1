"""The container's own addresses. One that a socket uses follows the job, on the new container's loopback."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tardis.carry import blame, details
from tardis.carry.base import Check, Repair
from tardis.carry.network.connections import LISTENING
from tardis.carry.process.namespaces import has_own_network
from tardis.carry.situation import Restoring, Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.errors import Reason, RestoreError
from tardis.linux.survey import Survey
from tardis.records import stored

_DETAILS = "addresses"


@stored("protocol address port")
class Listener(NamedTuple):
    protocol: str
    address: str
    port: int


@stored("addresses listeners peers")
class Used(NamedTuple):
    addresses: tuple[str, ...]
    # Those that are bound to one of them.
    listeners: tuple[Listener, ...]
    # What datagram sockets are connected to, outside the container.
    peers: tuple[str, ...]


def used(images: Path) -> Used | None:
    return details.read(images, _DETAILS, Used)


def forget_tracked_connections(images: Path) -> None:
    """CRIU would bring them back without their NAT, and new rules would pass them by."""
    for tracked in (*images.glob("netns-ct-*.img"), *images.glob("netns-exp-*.img")):
        tracked.unlink()


class Addresses(Check, Repair):
    def inspect(self, saving: Saving) -> Iterator[Finding]:
        """The node's own address cannot follow a job that shares the node's network."""
        if has_own_network(saving.pid) or not (held := saving.survey.sockets):
            return
        from tardis.carry.network.interfaces import own_addresses, parse_end

        own, remedy = own_addresses(saving.pid), "Give the container a network of its own, or use 0.0.0.0"
        for protocol in "tcp", "udp":
            rows = [row for row in saving.survey.ip_table(protocol) if int(row[9]) in held]
            for row in (each for each in rows if parse_end(each[1])[0] in own):
                holder, where = held[int(row[9])], "{}:{}".format(*parse_end(row[1]))
                if protocol == "udp" or row[3] == LISTENING:
                    message = "a socket is bound to the node's address {}, which another node does not have"
                    yield blame.on_holder(holder, "address", Verdict.LOST, message, remedy, where)
                elif any(parse_end(other[1]) == parse_end(row[2]) for other in rows):
                    message = "the job's connection to itself at the node's address {} would come back reset"
                    yield blame.on_holder(holder, "address", Verdict.LOST, message, remedy, where)

    def edit_images(self, saving: Saving) -> None:
        if not ((saving.survey.sockets or saving.members) and has_own_network(saving.pid)):
            return
        from tardis.carry.network import socket_images
        from tardis.carry.network.interfaces import own_addresses

        own, sockets = own_addresses(saving.pid), socket_images.sockets(saving.images)
        ends = {(each.local, each.remote) for each in sockets}

        def comes_back(each: socket_images.Socket) -> bool:
            is_saved = (saving.images / each.stream).exists()
            is_within = (each.remote, each.local) in ends or each.local[0] == each.remote[0]
            follows = is_saved and (is_within or each.inode in saving.linked)
            return bool(each.local[1]) and (not each.is_connection or follows)

        bound = [each for each in sockets if each.local[0] in own and comes_back(each)]
        names = {socket_images.TCP: "tcp", socket_images.UDP: "udp"}
        listeners = {
            Listener(names[each.protocol], str(each.local[0]), each.local[1]): None
            for each in bound
            if not each.remote[1] and each.protocol in names
        }
        reached = [each.remote[0] for each in bound if each.remote[1] and not each.remote[0].is_loopback]
        addresses = dict.fromkeys(map(str, [*(each.local[0] for each in bound), *own.intersection(reached)]))
        if len({each.network for each in saving.members}) > 1:
            # The others reach this member at the addresses that they know, on any port.
            known = (it for each in saving.members if each.job == saving.record.job for it in each.known)
            addresses |= dict.fromkeys(each for each in known if each in map(str, own))
        peers = dict.fromkeys(str(each) for each in reached if each not in own)
        if addresses:
            details.write(saving.images, _DETAILS, Used(tuple(addresses), tuple(listeners), tuple(peers)))
            forget_tracked_connections(saving.images)

    @contextlib.contextmanager
    def during_restore(self, restoring: Restoring) -> Iterator[None]:
        """A pod's network outlasts a restore that fails, so that has to take its addresses back."""
        self._kept: list[str] = []
        with contextlib.ExitStack() as self._if_failed, contextlib.ExitStack() as self._meanwhile:
            yield
            self._if_failed.pop_all()

    def namespaces_made(self, restoring: Restoring, pid: int) -> None:
        if not ((then := used(restoring.images)) and has_own_network(pid)):
            return
        from tardis.carry.network.interfaces import Loopback

        loopback = self._if_failed.enter_context(contextlib.closing(Loopback(pid)))
        try:
            for address in then.addresses:
                if loopback.add_address(address):
                    self._if_failed.callback(loopback.remove_address, address)
            # Another container of the pod may have put one there.
            self._kept = [each for each in then.addresses if loopback.has(each)]
            # A socket cannot connect without a route, and Docker gives a container none until its start.
            for peer in (each for each in then.peers if not loopback.has_route_to(each)):
                self._meanwhile.enter_context(loopback.route_to(peer))
        except ValueError as error:
            raise RestoreError(f"the checkpoint is damaged: {error}", reason=Reason.DAMAGED) from None

    def processes_made(self, restoring: Restoring, survey: Survey) -> None:
        if self._kept and (then := used(restoring.images)):
            from tardis.carry.network import translation

            translation.set_up(survey.init, self._kept, then.listeners)
