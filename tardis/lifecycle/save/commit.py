"""The store's side of taking a checkpoint: a new generation, from the choice of its format to its commit."""

from __future__ import annotations

from pathlib import Path

from tardis import log
from tardis.checkpoint import keys, left_behind, manifest, sealing
from tardis.checkpoint.manifest import Manifest
from tardis.lifecycle import claims
from tardis.lifecycle.save.request import Request
from tardis.lifecycle.save.savers import Saver
from tardis.lifecycle.teardown import retire
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.store.model import KEPT, ClaimPhase, Draft, Entry, Note

_KEPT_IF_SHARED = 2


class Generation:
    """A checkpoint that is being written. Creating it sets the claim's phase to checkpointing."""

    def __init__(self, record: Record, request: Request, scratch: Path, node: Node) -> None:
        self._record, self._node, self._lease = record, node, claims.lease_of(record, node)
        self._key = keys.for_saving(node)
        self._draft, local, self._before = self._lease.store.together(self._begin)
        if self._before and self._before[1].key:
            # Only a job that has been in the clear since before keys were required may stay so.
            keys.require_for(record.volume.store, node)
        self._committed: Entry
        compress = node.compression == "always" or (node.compression == "auto" and not local)
        follows_format_2 = self._before and self._before[1].format == 2
        saves_bytes = request.leave_running or follows_format_2 or not local or self._key
        self._is_direct = False
        # No release that lacks format 2 can use a bucket.
        if saves_bytes and (node.checkpoint_format == 2 or record.volume.is_bucket):
            self.saver = self._incremental(request, scratch, compress)
        else:
            self._is_direct = bool(local and not compress)
            images = local if local and self._is_direct else scratch / "images"
            self.saver = Saver(self._lease, self._draft, images, scratch, compress=compress)
        self.saver.images.mkdir(0o700, exist_ok=True)

    def close(self) -> None:
        self.saver.close()

    def commit(self, taken: Manifest) -> None:
        def work() -> tuple[Entry, Path | None]:
            self._lease.write(self._draft, lambda blobs: sealing.put(taken, self._key, blobs))
            note, count = self._fate_of_previous(taken)
            entry = self._lease.commit(self._draft, keep=note, most_kept=count)
            if count is None:
                with log.tolerated("storage.cleanup_failed", "earlier checkpoints were left"):
                    claims.stop_keeping(self._lease)
            left_behind.catch_up(self._lease, taken.progress)
            return entry, self._lease.store.read(entry, lambda blobs: blobs.directory)

        self._committed, directory = self._lease.store.together(work)
        if self._is_direct and directory:
            self.saver.images = directory

    def add_log(self, taken: Manifest) -> Manifest:
        with log.tolerated("checkpoint.unsealed", "the checkpoint is good, but lacks CRIU's log"):
            return self.saver.add_log(taken, self._committed)
        return taken

    def _begin(self) -> tuple[Draft, Path | None, tuple[Entry, Manifest] | None]:
        """The draft, its directory if that is on this node's disk, and the current checkpoint."""
        draft, job_store = self._lease.begin(phase=ClaimPhase.CHECKPOINTING), self._lease.store
        # CRIU must never write files across a network while the job is frozen.
        local = None if self._record.shared else self._lease.local_directory(draft, self._node.state_dir)
        current = job_store.head().current
        found = current and job_store.read(current, manifest.load_if_usable)
        return draft, local, (current, found) if current and found else None

    def _incremental(self, request: Request, scratch: Path, compress: bool) -> Saver:
        from tardis.criu import page_server, program
        from tardis.lifecycle.save.incremental import IncrementalSaver, Wishes

        if not (streams := (version := program.version(self._node)) in page_server.KNOWN_VERSIONS):
            log.info(
                "checkpoint.not_streamed",
                f"CRIU {version or 'of this version'} dumps memory to this node's disk first",
            )
        doubt = self._node.state.directory(self._record.container) / "doubt"
        wishes = Wishes(self._key, compress, streams, request.leave_running, request.is_last, doubt)
        return IncrementalSaver(
            self._lease, self._draft, scratch, self._before if self._can_share() else None, wishes
        )

    def _can_share(self) -> bool:
        """Nothing is shared across a change of key, so that the old key is not needed for long."""
        found = self._before and self._before[1]
        return bool(found and found.format == 2 and found.key == (self._key and self._key.id))

    def _fate_of_previous(self, taken: Manifest) -> tuple[Note | None, int | None]:
        """Its note unless it is to go, and how many earlier ones to keep. None if those are another run's."""
        job_store = self._lease.store
        if not (previous := job_store.head().current):
            return None, None
        if retire.has_our_checkpoint(self._record, job_store):
            shares = taken.contents and self._can_share()
            count = (self._node.keep_checkpoints or (_KEPT_IF_SHARED if shares else 1)) - 1
            if self._before and self._before[1].key != taken.key:
                count = 0
            return KEPT if count else None, count
        is_good = job_store.read(previous, manifest.load_if_usable) is not None
        why = "a container that did not come from it took another"
        return Note.now(why, reason="superseded", left_behind=is_good), None
