"""A new container of a member: it is restored with all the others, or none of them is."""

from __future__ import annotations

import contextlib
import time

from tardis import log
from tardis.bundle.config import Bundle
from tardis.checkpoint import manifest
from tardis.errors import Reason, TardisError
from tardis.group import state
from tardis.group.state import Group, Setback
from tardis.lifecycle.groups import scopes
from tardis.linux import process
from tardis.node import transitions
from tardis.node.context import Node
from tardis.node.record import Record, Standstill
from tardis.store.deadline import with_deadline
from tardis.store.interface import Lease
from tardis.store.model import Note

_SIBLINGS_END = 20


def announce(record: Record, name: str, node: Node) -> Record:
    """If that group's checkpoint has the job, all go back to it, and this container will wait for them."""
    record = node.state.apply(record, transitions.joined, name)
    group = scopes.ledger(record, name, node).change(lambda old: state.arrived(old, record.job, record.run))
    if not (group.has(record.run) and group.checkpoint):
        return record

    def have_ended() -> bool:
        return not any(each.run in group.dismissed and each.alive() for each in node.state.records())

    # They may have files and ports that the restore is about to put back.
    process.wait_until(have_ended, _SIBLINGS_END)
    return node.state.apply(
        record, transitions.standing_still, name, Standstill(group.checkpoint, time.time(), is_restored=True)
    )


@with_deadline
def make_current(lease: Lease, id: str, *, drop: bool = False) -> None:
    """Go back to a kept checkpoint, after a round in which only some members stored theirs."""
    head = lease.store.head()
    for entry in filter(None, (head.current, *reversed(head.kept))):
        if (found := lease.store.read(entry, manifest.load_if_usable)) and found.id == id:
            if entry != head.current:
                note = Note.now("the others of its group did not complete it", reason="superseded")
                lease.commit(entry, keep=None if drop else note)
            return


def go_alone(record: Record, bundle: Bundle, node: Node) -> Record:
    """The job is about to run from no checkpoint of a group's, so a group that has saved it starts afresh."""
    cause = Setback(f"{record.job} could not be restored with the others", Reason.GROUP_BROKEN)

    def edit(old: Group) -> Group:
        return state.abandoned(old, cause, spared=record.run) if old.has_saved(record.job) else old

    record = node.state.latest(record)
    for name in {*(each.name for each in record.scopes), *filter(None, [record.group])}:
        scopes.ledger(record, name, node).change(edit)
    if record.group and (joined := bundle.namespaces.get("network", "")).startswith("/proc/"):
        with log.tolerated("group.failed", "the pod keeps rules for its group's earlier addresses"):
            _clear_network(record, int(joined.split("/")[2]))
    return node.state.apply(record, transitions.gone_alone) if record.group else record


def _clear_network(record: Record, sandbox: int) -> None:
    from tardis.carry.network import iptables, member_links, routing
    from tardis.carry.process.namespaces import has_own_network

    if has_own_network(sandbox):
        routing.clear(sandbox)
        for table, hook, version in (
            ("mangle", "OUTPUT", 4),
            ("mangle", "OUTPUT", 6),
            ("nat", "PREROUTING", 4),
        ):
            with contextlib.suppress(TardisError):
                chain = member_links.chain_of(record.job)
                iptables.fill(iptables.namespace_of(sandbox), table, hook, chain, (), version)
