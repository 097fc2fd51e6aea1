"""The store's side of a checkpoint: beginning a draft, choosing its format, and committing it."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from tardis import log
from tardis.checkpoint import keys, left_behind, manifest, sealing
from tardis.checkpoint.keys import Key
from tardis.checkpoint.manifest import Manifest
from tardis.lifecycle import claims, ending
from tardis.lifecycle.save.savers import PlainSaver, Saver
from tardis.lifecycle.save.subject import Subject
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.store.deadline import with_deadline
from tardis.store.interface import Lease
from tardis.store.model import KEPT, ClaimPhase, Draft, Entry, Note

_KEPT_IF_SHARED = 2


class Destination(NamedTuple):
    """The draft that a checkpoint is written to."""

    lease: Lease
    draft: Draft
    key: Key | None
    # The draft's directory, if that is on this node's disk.
    local: Path | None
    # The job's current checkpoint, if it has a usable one.
    before: tuple[Entry, Manifest] | None

    @property
    def can_share(self) -> bool:
        """Nothing is shared across a change of key, so that the old key is not needed for long."""
        found = self.before and self.before[1]
        return bool(found and found.format == 2 and found.key == (self.key and self.key.id))


def begin(record: Record, node: Node) -> Destination:
    """Make a draft, and set the claim's phase to checkpointing."""
    lease, key = claims.lease_of(record, node), keys.for_saving(node)
    draft, local, before = _begin(lease, record, node)
    if before and before[1].key:
        # Only a job that has been in the clear since before keys were required may stay so.
        keys.require_for(record.storage.store, node)
    return Destination(lease, draft, key, local, before)


@with_deadline
def _begin(
    lease: Lease, record: Record, node: Node
) -> tuple[Draft, Path | None, tuple[Entry, Manifest] | None]:
    draft = lease.begin(phase=ClaimPhase.CHECKPOINTING)
    # CRIU must never write files across a network while the job is frozen.
    local = None if record.shared else lease.local_directory(draft, node.state_dir)
    current = lease.store.head().current
    found = current and lease.store.read(current, manifest.load_if_usable)
    return draft, local, (current, found) if current and found else None


def saver(to: Destination, job: Subject) -> Saver:
    """Format 1 if the container ends, on the node's own disk, alone, with no key and after no format 2."""
    record, scratch, node = job.record, job.scratch, job.node
    compress = node.compression == "always" or (node.compression == "auto" and not to.local)
    follows_format_2 = to.before and to.before[1].format == 2
    if to.local and not (job.request.leave_running or job.round or to.key or follows_format_2):
        return PlainSaver(to.lease, to.draft, scratch / "images" if compress else to.local, compress=compress)
    from tardis.criu import page_server, program
    from tardis.lifecycle.save.incremental import IncrementalSaver, Wishes

    if not (streams := (version := program.version(node)) in page_server.KNOWN_VERSIONS):
        message = f"CRIU {version or 'of this version'} dumps memory to this node's disk first"
        log.info("checkpoint.not_streamed", message)
    doubt = node.state.directory(record.container) / "doubt"
    wishes = Wishes(to.key, compress, streams, not job.stays_frozen, job.is_hurried, doubt)
    return IncrementalSaver(to.lease, to.draft, scratch, to.before if to.can_share else None, wishes)


def commit(to: Destination, taken: Manifest, images: Path, record: Record, node: Node) -> tuple[Entry, Path]:
    """Make the draft the current one. Also returns where `images` is, which moves if it was the draft."""

    @with_deadline
    def work(lease: Lease) -> tuple[Entry, Path | None]:
        lease.write(to.draft, lambda blobs: sealing.put(taken, to.key, blobs))
        note, count = _fate_of_previous(to, taken, record, node)
        entry = lease.commit(to.draft, keep=note, most_kept=count)
        if count is None:
            with log.tolerated("storage.cleanup_failed", "earlier checkpoints were left"):
                claims.stop_keeping(lease)
        left_behind.catch_up(lease, taken.progress)
        return entry, lease.store.read(entry, lambda blobs: blobs.directory) if images == to.local else None

    entry, moved_to = work(to.lease)
    return entry, moved_to or images


def earlier_kept(node: Node, *, shares: bool) -> int:
    """How many checkpoints stay beside the current one. They cost little if it `shares` their packs."""
    return (node.keep_checkpoints or (_KEPT_IF_SHARED if shares else 1)) - 1


def _fate_of_previous(
    to: Destination, taken: Manifest, record: Record, node: Node
) -> tuple[Note | None, int | None]:
    """Its note unless it is to go, and how many earlier ones to keep. None if those are another run's."""
    job_store = to.lease.store
    if not (previous := job_store.head().current):
        return None, None
    if ending.has_our_checkpoint(record, job_store):
        has_new_key = to.before and to.before[1].key != taken.key
        count = 0 if has_new_key else earlier_kept(node, shares=bool(taken.contents) and to.can_share)
        # Until all members have stored theirs, the one before is the group's.
        count = max(count, bool(taken.group))
        return KEPT if count else None, count
    is_good = job_store.read(previous, manifest.load_if_usable) is not None
    why = "a container that did not come from it took another"
    return Note.now(why, reason="superseded", left_behind=is_good), None
