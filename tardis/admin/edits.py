"""Changing a job's checkpoints by hand, under its claim: removing, recovering and importing."""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from tardis import log, units
from tardis import store as stores
from tardis.admin import contents, inventory
from tardis.admin.inventory import JobStatus
from tardis.admin.summary import Item, Summary, freed_by, summarise
from tardis.bundle.job import Job
from tardis.checkpoint import encrypting, exports, keys, reading, sealing
from tardis.errors import ClaimError, Reason, StorageError, TardisError
from tardis.lifecycle import claims
from tardis.lifecycle.teardown import retire
from tardis.linux import worker
from tardis.node import known_stores
from tardis.node.context import Node
from tardis.store.blobs import Blobs
from tardis.store.deadline import with_deadline
from tardis.store.interface import JobStore, Lease, Named
from tardis.store.model import (
    MAX_CRASHES,
    MAX_FAILURES,
    ClaimPhase,
    Draft,
    History,
    Holder,
    Kind,
    Location,
    Note,
    Standing,
)

T = TypeVar("T")
# How long a job that has lost its checkpoint to `gc` is remembered.
TRACE_FOR = 30 * 86400
_EXPIRIES = {"expired": "it was too old", "over_size": "the store was too large"}
_PURGE_LIMIT = 3600


def remove(
    found: JobStatus, pick: Callable[[JobStatus], list[Item]], node: Node, *, reason: str
) -> list[Item]:
    """Remove what `pick` chooses of the job as it is by then. `purge` frees the space.

    The size of each item that is returned is what its removal has freed.
    While a container holds the job, only what that container can no longer touch may go.
    """
    store = found.store

    def under_claim(lease: Lease) -> list[Item]:
        chosen = pick(JobStatus(summary := summarise(store), False))
        is_expiry, trace = reason in _EXPIRIES, summary.removed
        if is_expiry and any(item.kind == Kind.CURRENT for item in chosen):
            # First, so that no crash leaves the job without both. It means nothing beside a checkpoint.
            lease.write_history(replace(store.head().history, removed=(trace := _trace(reason))))
        for item in (chosen := _with_freed(chosen, summary)):
            lease.remove(item)
            _log_removal(item, reason)
        head = store.head()
        # Without a note, the next create would take the newest for a checkpoint that has lost its link.
        if any(item.kind == Kind.CURRENT for item in chosen) and head.aside and not head.aside[-1].note:
            lease.annotate(head.aside[-1], Note.now("another checkpoint took its place", reason="superseded"))
        if not head.current_or_refuse():
            claims.stop_keeping(lease)
            is_kept = is_expiry and trace and time.time() - trace.time < TRACE_FOR
            has_more = head.aside or head.kept or head.saved or is_kept
            standing = head.history.standing if has_more else Standing()
            if is_kept and head.history.removed != trace:
                # The disk had no room for it.
                store.purge()
            lease.write_history(History(removed=trace if is_kept else None, standing=standing))
        return chosen

    @with_deadline
    def beside_holder(store: JobStore, held: ClaimError) -> list[Item]:
        now = inventory.status_of(store, node)
        chosen = pick(replace(now, held=True))
        if not (now.holder and now.holder.container and all(is_settled(item) for item in chosen)):
            raise held
        for item in (chosen := _with_freed(chosen, now.summary)):
            store.discard(item)
            _log_removal(item, reason)
        return chosen

    with log.about(job=store.job):
        try:
            return with_lease(store, found.summary, node, under_claim)
        except ClaimError as error:
            held = error
        return beside_holder(store, held)


def _trace(reason: str) -> Note:
    when = units.timestamp(time.time())
    host, why = os.uname().nodename, _EXPIRIES[reason]
    return Note.now(f"`tardis gc` on {host} removed its checkpoint at {when}, since {why}", reason=reason)


def _with_freed(chosen: list[Item], summary: Summary) -> list[Item]:
    left, sized = list(summary.items), []
    for item in chosen:
        sized.append(replace(item, size=freed_by(item, left), packs={}))
        left = [each for each in left if not each.same_as(item)]
    return sized


def is_settled(item: Item) -> bool:
    """Whether no holder needs it. One that is being committed is not current, but has no note."""
    return not item.kind.is_checkpoint or (item.kind != Kind.CURRENT and item.note is not None)


def recover(found: JobStatus, name: str | None, node: Node) -> tuple[Item | None, list[Location]]:
    """Make a checkpoint that was set aside, or a kept one by its name, the current one.

    Returns it, and what was set aside for it.
    It is None if the job's current checkpoint was only held back by the count of crashes.
    """
    store = found.store

    def work(lease: Lease) -> tuple[Item | None, list[Location]]:
        summary = summarise(store)
        if not name and summary.current and is_held_back(store):
            forget_failures(lease)
            log.info("checkpoint.recovered", "the count of crashes was reset", checkpoint=summary.current.id)
            return None, []
        if not (candidates := recoverable(summary, name)):
            raise TardisError(
                f"{store.job} has no checkpoint {f'{name} ' if name else ''}that was set aside",
                hint="`tardis inspect` shows what it has",
                reason="not_found",
            )
        contents.check(store, item := candidates[0], keys.load(node))
        displaced = make_current(item, lease, f"{item.name} was recovered in its place")
        message = f"{item.name} is current again"
        log.info("checkpoint.recovered", message, checkpoint=item.id, path=store.location)
        return item, displaced

    with log.about(job=store.job):
        return with_lease(store, found.summary, node, work)


def is_held_back(store: JobStore) -> bool:
    history = store.head().history
    return history.crashes >= MAX_CRASHES or history.failures >= MAX_FAILURES or bool(history.unhealthy)


def recoverable(summary: Summary, name: str | None) -> list[Item]:
    aside = [item for item in summary.of_kind(Kind.ASIDE) if name in (None, item.name)]
    return aside + [item for item in summary.of_kind(Kind.KEPT) if name == item.name]


def forget_failures(lease: Lease) -> None:
    lease.write_history(replace(lease.store.head().history, crashes=0, failures=0, unhealthy=None))


def import_(
    source: exports.Reader, store: JobStore, set_aside: bool, node: Node, scratch: Path | None = None
) -> list[Location]:
    """Make an exported checkpoint the job's current one. Returns what was set aside for it.

    With a `scratch` directory, one that is in the clear is encrypted on the way.
    """
    node_keys, found = keys.load(node), source.manifest
    if found.group and found.job != store.job:
        message = f"{found.job} was saved with the group {found.group}, whose members know it by that name"
        raise TardisError(message, hint="Import it without --as", reason=Reason.GROUP_BROKEN)
    if scratch and not node_keys.all:
        raise keys.missing("encrypting")
    if node_keys.all and not (found.key or scratch or node_keys.allow_unencrypted):
        hint = "If you trust it, pass --encrypt"
        raise keys.EncryptionError("the file is not encrypted", hint=hint, reason="not_encrypted")
    # Without any key, an encrypted checkpoint can still be moved, as it is, to another store of its job.
    if found.sealed and (node_keys.all or found.job != store.job):
        found = sealing.unseal(found, found.job, node_keys)
    if not found.key:
        keys.require_for(store.base, node)

    def unpack(blobs: Blobs) -> None:
        if scratch and (key := node_keys.for_writing) and not found.key:
            source.unpack_into(plain := stores.in_directory(scratch))
            encrypting.encrypt(plain, replace(found, job=store.job), key, blobs, scratch)
            return
        source.unpack_into(blobs)
        if found.contents:
            reading.verify(blobs, found, node_keys)
        if found.contents and found.key:
            sealing.put(replace(found, job=store.job), node_keys.find(found.key), blobs)

    def work(lease: Lease) -> list[Location]:
        if store.head().current_or_refuse() and not set_aside:
            raise TardisError(
                f"{store.job} already has a checkpoint in {store.base}",
                hint="Pass --set-aside to keep it beside this one, or --as for another job",
                reason="exists",
            )
        lease.write(draft := lease.begin(), unpack, source.fd)
        displaced = make_current(draft, lease, "another was imported in its place")
        message = f"imported {units.show_size(found.size)}, taken of {found.job} on {found.node or 'a node'}"
        log.info("checkpoint.imported", message, checkpoint=found.id, bytes=found.size, path=store.location)
        return displaced

    store.prepare()
    known_stores.remember(store.base, node)
    try:
        with log.about(job=store.job):
            return with_lease(store, None, node, work, source.fd)
    finally:
        # The store may be what failed.
        worker.in_background(store.purge, _PURGE_LIMIT)


def purge(base: Location, node: Node, job: Job | None = None) -> None:
    """Free the space of all that was removed from a store, or at least from `job`."""
    # Removing a large tree gives no sign of progress, so it gets as long as writing one does.
    stores.open_store(base, node.store_timeout).purge(node.checkpoint_timeout, job)


def make_current(checkpoint: Draft | Named, lease: Lease, why: str) -> list[Location]:
    before = {entry.name for entry in lease.store.head().aside}
    lease.commit(checkpoint, keep=Note.now(why, reason="superseded"))
    claims.stop_keeping(lease)
    lease.write_history(History())
    return [entry.location for entry in lease.store.head().aside if entry.name not in before]


def _log_removal(item: Item, reason: str) -> None:
    with log.about(reason=reason, checkpoint=item.id, bytes=item.size, path=item.path):
        if item.kind == Kind.CURRENT:
            log.warning("checkpoint.removed", "the job's checkpoint was removed")
        else:
            log.info("checkpoint.pruned", f"{item.name}, which was not current, was removed")


def with_lease(
    store: JobStore, seen: Summary | None, node: Node, work: Callable[[Lease], T], fd: int | None = None
) -> T:
    """Raises ClaimError, which names the holder, unless the job is free. `work` may use `fd`."""
    with contextlib.suppress(PermissionError):
        retire.release_ended(store.job, node)
    return _under_lease(store, seen, node, work, fd=fd)


@with_deadline
def _under_lease(
    store: JobStore, seen: Summary | None, node: Node, work: Callable[[Lease], T], *, fd: int | None
) -> T:
    def lives(other: Holder) -> bool | None:
        known = inventory.lives(other, store, node)
        # The lease is counted from the inventory, so that many dead holders are waited for only once.
        watched = (
            seen and time.monotonic() - seen.seen_at > other.lease_seconds and store.claim() == seen.claim
        )
        return False if known is None and watched else known

    me = claims.holder(os.urandom(8).hex(), node)
    try:
        # A full disk has no room for a new claim, and is when removing matters most.
        lease, before = store.acquire(me, lives, wait=0, grace=0, borrow=True)
    except ClaimError as error:
        raise ClaimError(error.message, hint="Stop it, or wait for it to end") from None
    renewer = lease.keep_alive(me.lease_seconds)
    try:
        # A create waits for a holder that is on its way out.
        lease.announce(ClaimPhase.LEAVING)
        if before and before.phase == ClaimPhase.FINISHED:
            claims.remove_finished(lease)
        return work(lease)
    finally:
        renewer.stop()
        renewer.join()
        with contextlib.suppress(StorageError, ClaimError):
            lease.release()
