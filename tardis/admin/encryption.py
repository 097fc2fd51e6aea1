"""Encrypting what jobs stored before their nodes had a key."""

from __future__ import annotations

import functools
import os
from dataclasses import replace
from pathlib import Path

from tardis import log
from tardis.admin import edits, groups
from tardis.admin.inventory import JobStatus
from tardis.admin.retention import ABANDONED_AFTER
from tardis.admin.summary import Item, Summary, summarise
from tardis.checkpoint import encrypting, manifest
from tardis.checkpoint.keys import Key
from tardis.errors import CheckpointError, ClaimError, RestoreError
from tardis.lifecycle.save import batch
from tardis.node.context import Node
from tardis.node.record import Trigger
from tardis.store.blobs import Blobs
from tardis.store.interface import JobStore, Lease
from tardis.store.model import Entry, Kind


def in_the_clear(summary: Summary) -> list[Item]:
    return [item for item in summary.items if not item.is_encrypted]


def encrypt(job: JobStatus, key: Key, node: Node) -> None:
    """Raises TardisError if anything of the job is still in the clear. What is encrypted by then stays so."""
    if not in_the_clear(job.summary):
        return
    with log.about(job=job.store.job):
        groups.encrypt(job, node)
        # Taking the claim from a node that is only cut off would end its container.
        if job.held or (job.held is None and job.summary.silence < ABANDONED_AFTER):
            _encrypt_running(job, node)
            return
        try:
            edits.with_lease(job.store, job.summary, node, functools.partial(_encrypt_stored, key=key))
        finally:
            edits.purge(job.store.base, node, job.store.job)


def _encrypt_running(job: JobStatus, node: Node) -> None:
    """Only its container may write. The first checkpoint with a key replaces the current and kept ones."""
    state, holder, current = node.state, job.holder, job.summary.current
    ours = [each for each in state.records(job.store.job) if holder and each.run == holder.run]
    if ours and current and not current.is_encrypted:
        [member] = members = batch.smallest_first(ours)
        batch.run(members, state, Trigger.MANUAL, node.checkpoint_timeout, True, lambda _: None)
        if not member.succeeded:
            raise CheckpointError(f"{job.store.job} runs, and was not saved anew: {member.outcome['error']}")
        edits.purge(job.store.base, node, job.store.job)
    if left := in_the_clear(summarise(job.store)):
        names = ", ".join(item.name for item in left)
        can_save = not ours and any(item.kind == Kind.CURRENT for item in left)
        raise ClaimError(
            f"{job.store.job} is held by {holder or 'another node'}, and still has {names} in the clear",
            hint="Run this on that node, or after the job's next checkpoint"
            if can_save
            else "Run this again once the job has stopped, or remove them with `tardis rm --only`",
        )


def _encrypt_stored(lease: Lease, key: Key) -> None:
    head, failures = lease.store.head(), list[RestoreError]()
    clear = {item.name for item in in_the_clear(summarise(lease.store))}
    # Oldest first within each kind, which a directory goes by.
    for entry in (*head.kept, *head.aside, *filter(None, [head.current]), *head.saved):
        if entry.name not in clear:
            continue
        try:
            draft = lease.begin(Kind.CURRENT if entry.kind.is_checkpoint else entry.kind)
            lease.write(draft, functools.partial(_copy, lease.store, entry, key))
        except RestoreError as error:
            message = f"{entry.name} of {lease.store.job} stays in the clear: {error.message}"
            failures.append(RestoreError(message, hint="`tardis rm --only` removes it", reason=error.reason))
            continue
        new = lease.replace(entry, draft)
        log.info("checkpoint.encrypted", f"{entry.name} is now {new.name}, and encrypted", path=new.location)
    if failures:
        raise failures[0]


def _copy(store: JobStore, entry: Entry, key: Key, target: Blobs) -> None:
    def work(source: Blobs) -> None:
        found = manifest.load_unless_plain(source, entry.is_foreign or not entry.kind.is_checkpoint)
        if not found and entry.kind.is_checkpoint:
            raise RestoreError("plain runc made it, so it has no manifest", reason="not_encrypted")
        # One that was imported under another name still has the old one.
        found = replace(found, job=store.job) if found else manifest.of_files(store.job, "")
        encrypting.encrypt(source, found, key, target, Path(os.environ.get("TMPDIR") or "/var/tmp"))

    store.read(entry, work)
