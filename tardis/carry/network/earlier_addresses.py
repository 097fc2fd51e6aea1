"""The addresses that a job has had and no socket uses. It may have remembered one, to listen there later.

Such an address may be a neighbour's by now, such as the job's database's. So the two share it, by port.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from typing import NamedTuple

from tardis import log
from tardis.carry import details
from tardis.carry.network import addresses
from tardis.carry.network.connected import OnceConnected
from tardis.carry.process.namespaces import has_own_network
from tardis.carry.situation import Restoring, Saving
from tardis.linux.survey import Survey
from tardis.records import stored

_DETAILS, _MAX_ADDRESSES = "earlier-addresses", 16
# The ports that the kernel and most frameworks choose. Services listen below them. A rule cannot name 65535.
_CHOSEN_PORTS = range(10_000, 65_535)


@stored("addresses listening reached")
class Earlier(NamedTuple):
    addresses: tuple[str, ...]
    # The ports on which the job listened, and those to which it had connected outside.
    listening: tuple[int, ...]
    reached: tuple[int, ...]


class EarlierAddresses(OnceConnected[Earlier]):
    waiting, kind = "tardis-addresses", Earlier

    def edit_images(self, saving: Saving) -> None:
        if not has_own_network(saving.pid):
            return
        from tardis.carry.network import interfaces

        own = [each for each, _ in interfaces.with_interfaces(saving.pid)]
        found = [str(each) for each in own if not (each.is_loopback or each.is_link_local)]
        if not found:
            return
        if len(found) > _MAX_ADDRESSES:
            del found[_MAX_ADDRESSES // 2 : -_MAX_ADDRESSES // 2]
        survey = saving.survey
        rows = [*survey.ip_table("tcp"), *survey.ip_table("udp")] if survey.sockets else []
        ends = [(interfaces.parse_end(row[1])[1], *interfaces.parse_end(row[2])) for row in rows]
        listening = {port for port, _, peer_port in ends if not peer_port}
        reached = {to for port, peer, to in ends if to and port not in listening and peer not in own}
        earlier = Earlier(tuple(found), tuple(sorted(listening)), tuple(sorted(reached)))
        details.write(saving.images, _DETAILS, earlier)
        addresses.forget_tracked_connections(saving.images)

    def processes_made(self, restoring: Restoring, survey: Survey) -> None:
        earlier = details.read(restoring.images, _DETAILS, Earlier) if has_own_network(survey.init) else None
        self.once_connected(restoring, earlier, survey.init)

    def connected(self, work: Earlier, pid: int) -> None:
        from tardis.carry.network import interfaces, translation

        ports, added = ranges({*_CHOSEN_PORTS} - {*work.reached} | {*work.listening} - {65_535}), []
        with contextlib.closing(interfaces.Loopback(pid)) as loopback:
            for address in work.addresses:
                try:
                    if loopback.add_address(address):
                        if "." in address:
                            loopback.share_address(address, ports)
                        added.append(address)
                except (OSError, ValueError) as error:
                    loopback.remove_address(address)
                    message = f"the job cannot listen on its earlier address {address}: {error}"
                    log.warning("restore.socket_changed", message)
        translation.set_up(pid, added, (), in_use=False)


def ranges(numbers: Iterable[int]) -> list[tuple[int, int]]:
    """The first and the last of each run."""
    found = set(numbers)
    firsts = sorted(each for each in found if each - 1 not in found)
    return list(zip(firsts, sorted(each for each in found if each + 1 not in found), strict=True))
