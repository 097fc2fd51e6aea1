"""What an operator's changes to one member mean for its group, and clearing away groups that have gone."""

from __future__ import annotations

import contextlib
from dataclasses import replace

from tardis import store as stores
from tardis.admin import edits, inventory, worth
from tardis.admin.inventory import Inventory, JobStatus
from tardis.admin.summary import Item
from tardis.bundle.job import Job
from tardis.checkpoint import keys, reading
from tardis.checkpoint.manifest import GroupMember
from tardis.errors import ClaimError, TardisError
from tardis.group import state
from tardis.group.ledger import Ledger
from tardis.node.context import Node
from tardis.store.interface import JobStore
from tardis.store.model import Kind, Location

# A node that has been silent for longer does not come back to its container.
_GONE_AFTER = 86400


def recover(job: JobStatus, name: str | None, node: Node) -> tuple[Item | None, list[Location]]:
    """Like `edits.recover`. A group's checkpoint is recovered for all of its members, or for none."""
    item = None if name else job.summary.current
    if not (item and edits.is_held_back(job.store)):
        item = next(iter(edits.recoverable(job.summary, name)), item)
    if not (item and item.group and item.id):
        return edits.recover(job, name, node)
    members, parts = members_of(job.store, item, node), []
    for each in (_status(job.store, member.job, node) for member in members):
        if not (part := next((it for it in each.summary.items if it.id == item.id), None)):
            message = f"{each.store.job}, of the group {item.group}, does not have its part of {item.name}"
            raise TardisError(message, hint="Import it, if it was exported", reason="not_found")
        if each.held or (each.holder and each.summary.silence < each.holder.lease_seconds):
            message = f"{each.store.job}, of the group {item.group}, is held by {each.holder}"
            raise ClaimError(message, hint="Stop all members of the group")
        parts.append((each, part))
    outcomes = {each.store.job: _make_current(each, part, node) for each, part in parts}
    _adopt(job.store, item, members, node)
    return outcomes[job.store.job]


def imported(store: JobStore, node: Node) -> list[Job]:
    """Make the job's current checkpoint its group's. Returns the members that lack their parts so far."""
    if not ((item := _status(store, store.job, node).summary.current) and item.group):
        return []
    members = members_of(store, item, node)
    currents = {each.job: _status(store, each.job, node).summary.current for each in members}
    if not (missing := [job for job, current in currents.items() if not current or current.id != item.id]):
        _adopt(store, item, members, node)
    return missing


def members_of(store: JobStore, item: Item, node: Node) -> tuple[GroupMember, ...]:
    node_keys = keys.load(node)
    found = store.read(item, lambda blobs: reading.open_manifest(blobs, store.job, node_keys))
    return found.members if found else ()


def encrypt(job: JobStatus, node: Node) -> None:
    """Write the state of the job's group anew, with this node's key."""
    if (item := job.summary.current) and item.group and not item.is_encrypted:
        board = stores.open_board(job.store.base, job.store.job.namespace, item.group, node.store_timeout)
        ledger = Ledger(board, keys.load(node)._replace(allow_unencrypted=True))
        ledger.change(lambda old: replace(old, nonce="") if old.number else old)


def sweep(base: Location, found: Inventory, node: Node) -> None:
    """Remove the cards of containers that have gone, and the states of groups that have nothing left."""
    running = {job.holder.run for job in found.jobs if job.holder and job.summary.silence < _GONE_AFTER}

    def is_gone(member: GroupMember, *, with_checkpoint: bool) -> bool:
        head = stores.open_job(base, member.job, node.store_timeout).head()
        holder = head.claim and not head.claim.free and head.silence < _GONE_AFTER and head.claim.holder
        return not (head.current or holder) if with_checkpoint else not holder or holder.run != member.run

    for namespace, name in stores.open_store(base, node.store_timeout).groups():
        if (namespace, name) == worth.BOARD:
            worth.expire(base, node.store_timeout)
            continue
        # Only a node that has the key can tell.
        with contextlib.suppress(keys.EncryptionError):
            ledger = Ledger(stores.open_board(base, namespace, name, node.store_timeout), keys.load(node))
            for card in ledger.cards(lambda _, run: run not in running):
                if is_gone(card, with_checkpoint=False):
                    ledger.withdraw(card)
            group = ledger.read()
            if all(is_gone(each, with_checkpoint=True) for each in group.members):
                ledger.clear(group)


def _status(beside: JobStore, job: Job, node: Node) -> JobStatus:
    return inventory.status_of(stores.open_job(beside.base, job, node.store_timeout), node)


def _make_current(job: JobStatus, part: Item, node: Node) -> tuple[Item | None, list[Location]]:
    if part.kind != Kind.CURRENT:
        return edits.recover(job, part.name, node)
    edits.with_lease(job.store, job.summary, node, edits.forget_failures)
    return part, []


def _adopt(store: JobStore, item: Item, members: tuple[GroupMember, ...], node: Node) -> None:
    board = stores.open_board(store.base, store.job.namespace, item.group or "", node.store_timeout)
    Ledger(board, keys.load(node)).change(lambda old: state.recovered(old, item.id or "", members))
