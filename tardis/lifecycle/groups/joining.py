"""Finding out that a running container belongs to a group, and enrolling it with those that it talks to."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable

from tardis import log, store
from tardis.bundle import config
from tardis.carry.network import host_names, interfaces
from tardis.carry.process.namespaces import has_own_network
from tardis.checkpoint.manifest import GroupMember
from tardis.errors import CheckpointError, Reason
from tardis.group import state
from tardis.group.ledger import Ledger
from tardis.group.state import Group
from tardis.lifecycle.groups import scopes
from tardis.linux import process
from tardis.linux.survey import Survey
from tardis.node import transitions
from tardis.node.context import Node
from tardis.node.record import Joining, Record, Scope

_ESTABLISHED = "01"
# An address that no card had is asked about again after so many seconds.
_STRANGER_FOR = 60
_LIST_EVERY = 30


def describe(record: Record) -> GroupMember:
    """A container whose process lives. Raises OSError if that has ended."""
    assert record.init
    pid, address, network = record.init.pid, "", record.run
    if has_own_network(pid):
        outer = (each for each, index in interfaces.with_interfaces(pid) if index != 1 and each.version == 4)
        address = str(next(outer, ""))
        network = f"{process.boot_id()}-{os.stat(f'/proc/{pid}/ns/net').st_ino}"
    if record.pod:
        network = record.pod.sandbox or record.pod.uid or network
    names = host_names.present(config.read(record.bundle))
    return GroupMember(record.job, record.run, network, address, (), tuple(names))


class Finder:
    """It remembers what it has asked the store, so a container that talks to nobody asks nothing twice."""

    def __init__(self, record: Record, node: Node, *, in_thread: bool = False) -> None:
        self._node, self._in_thread = node, in_thread
        self.ledgers = {
            each.name: scopes.ledger(record, each.name, node, in_thread=in_thread) for each in record.scopes
        }
        self._seen: dict[str, tuple[Group, float]] = {}
        self._strangers: dict[str, float] = {}
        self.card: tuple[Ledger, GroupMember] | None = None

    def find(self, record: Record, on_node: Iterable[Record]) -> tuple[Ledger, Group] | None:
        """The widest group that has the container, or has dismissed it."""
        siblings = [each for each in on_node if _is_sibling(each, record)]
        for scope in record.scopes:
            ledger, peers = self.ledgers[scope.name], set[str]()
            if scope.joining == Joining.BY_TALKING:
                self._show(ledger, record)
                peers = _peers(record)
            is_eager = scope.joining == Joining.ALWAYS or (scope.joining == Joining.BY_POD and siblings)
            # Another member may have enrolled it, which a checkpoint has to know.
            may_be_in = scope.name == record.group or (
                scope.joining == Joining.BY_TALKING and not self._in_thread
            )
            if not (is_eager or peers or may_be_in):
                continue
            group = self.latest(ledger)
            found = self._talkers(ledger, group, peers, record)
            if is_eager or found or group.has(record.run):
                found += [describe(each) for each in (record, *siblings) if not group.has(each.run)]
            if state.enrolled(group, found) != group:
                group = ledger.change(lambda old: state.enrolled(old, found))  # noqa: B023
                self._seen[scope.name] = group, time.monotonic()
            if group.has(record.run) or record.run in group.dismissed:
                self._note(record, scope)
                return ledger, group
            if found and len(group.members) >= state.MAX_MEMBERS:
                message = (
                    f"the group {scope.name} has {state.MAX_MEMBERS} members already, which is the limit"
                )
                raise CheckpointError(message, hint="Split it with TARDIS_GROUP", reason=Reason.UNSUPPORTED)
        return None

    def latest(self, ledger: Ledger) -> Group:
        group, listed_at = self._seen.get(ledger.name, (None, 0))
        if not group or time.monotonic() - listed_at > _LIST_EVERY or ledger.has_moved_on(group):
            self._seen[ledger.name] = (group := ledger.read()), time.monotonic()
        return group

    def _show(self, ledger: Ledger, record: Record) -> None:
        if self._in_thread and not self.card and (card := describe(record)).address:
            ledger.show(card)
            self.card = ledger, card

    def _talkers(self, ledger: Ledger, group: Group, peers: set[str], record: Record) -> list[GroupMember]:
        """The running containers at those addresses, unless both they and this one are members."""
        if group.has(record.run):
            peers = peers - {it for each in group.members for it in (each.address, *each.known)}
        now = time.monotonic()
        self._strangers = {each: at for each, at in self._strangers.items() if now - at < _STRANGER_FOR}
        if not (peers := peers - self._strangers.keys()):
            return []
        found = []
        for card in ledger.cards(lambda address, _: address in peers):
            claim = store.open_job(record.storage.store, card.job, ledger.timeout).claim()
            if claim and claim.holder and claim.holder.run == card.run and not claim.free:
                found.append(card)
        self._strangers |= dict.fromkeys(peers - {each.address for each in found}, now)
        return found

    def _note(self, record: Record, scope: Scope) -> None:
        if record.group != scope.name:
            self._node.state.apply(record, transitions.joined, scope.name)
            log.info(
                "group.joined", "the job is saved with the others of its group from now on", group=scope.name
            )


def _is_sibling(other: Record, record: Record) -> bool:
    """Whether it is another container of the same pod, and could be saved with it."""
    if not (other.pod and record.pod and other.pod.uid == record.pod.uid != "") or other.run == record.run:
        return False
    is_alike = (other.scopes, other.storage.store) == (record.scopes, record.storage.store)
    return is_alike and other.has_process and other.holds_claim and other.alive() and not other.standstill


def _peers(record: Record) -> set[str]:
    """The addresses outside its network to which the container's pod has connections."""
    assert record.init
    survey = Survey(record.init.pid)
    # The table of connections is the whole node's to walk, and a counter is not.
    counters = dict(zip(*(row for row in survey.net_table("snmp") if row[0] == "Tcp:"), strict=True))
    if counters.get("CurrEstab", "0") == "0" or not has_own_network(survey.init):
        return set()
    found = {interfaces.parse_end(row[2])[0] for row in survey.ip_table("tcp") if row[3] == _ESTABLISHED}
    own = interfaces.own_addresses(survey.init)
    return {str(each) for each in found - own if each.version == 4 and not each.is_loopback}
