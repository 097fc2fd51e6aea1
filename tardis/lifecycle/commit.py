"""The store's side of taking a checkpoint: a new generation, from its first file to its sealed manifest."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

from tardis import files, libc, log
from tardis.checkpoint import claim as claims
from tardis.checkpoint import left_behind, manifest, publish, verify
from tardis.checkpoint import store as stores
from tardis.checkpoint.manifest import File, Manifest
from tardis.errors import CheckpointError, TardisError, reason_of
from tardis.lifecycle import places, retire, storage
from tardis.process import Deadline
from tardis.settings import Settings
from tardis.state import Record
from tardis.worker import Worker


class Generation:
    """Making one tells other nodes that the job is being checkpointed."""

    def __init__(self, record: Record, scratch: Path, settings: Settings) -> None:
        self._record, self._settings, self._claim = record, settings, storage.claim_of(record)
        self._path, self._compress, self._direct = storage.on_store(record, settings, self._begin)
        self._staging, self._complete = scratch / "images", scratch / "complete"
        self._publisher: Worker[dict[str, File]] | None = None
        self.images.mkdir(0o700, exist_ok=True)

    @property
    def images(self) -> Path:
        """Where CRIU's files are: in the generation itself, or on this node."""
        return self._path if self._direct else self._staging

    def close(self) -> None:
        if self._publisher:
            self._publisher.abandon()

    def start_storing(self) -> Worker[dict[str, File]]:
        """This may come before `images` is complete."""
        self._publisher = self._publisher or Worker(
            lambda: publish.publish(self.images, self._path, self._compress, self._complete.exists)
        )
        return self._publisher

    def finish_storing(self, work: Path | None, deadline: Deadline, late: TardisError) -> dict[str, File]:
        """Sync all of `images`, and the results that the job wrote to its `work` directory before them."""
        self._complete.touch()
        base, patience = self._claim.store.base, self._settings.store_timeout
        stall = patience, storage.stalled(f"the store {base}", patience)
        try:
            stored = self.start_storing().result(deadline.left, late, stall)
            if work:
                syncing = Worker(lambda: libc.sync_file_system(os.open(work, os.O_RDONLY | os.O_DIRECTORY)))
                syncing.result(deadline.left, late)
        except OSError as error:
            storage.on_store(self._record, self._settings, self._claim.check)
            raise CheckpointError(
                f"the store {base} cannot be written: {error}", reason=reason_of(error)
            ) from None
        return stored

    def commit(self, taken: Manifest) -> None:
        def work() -> Path:
            self._write(taken)
            store, fence = self._claim.store, self._claim.fence
            is_ours = retire.has_our_checkpoint(self._record)
            previous = None if is_ours else store.current_generation(fence)
            if previous and previous.exists():
                why = "a container that did not come from it took another"
                stores.note_aside(
                    previous, "superseded", why, fence, left_behind=bool(manifest.peek(previous))
                )
            final = store.commit(self._path, fence, discard_previous=is_ours)
            left_behind.catch_up(self._claim, taken.progress)
            return final

        self._path = storage.on_store(self._record, self._settings, work)

    def seal(self, taken: Manifest) -> Manifest:
        """Add what CRIU wrote after the commit. The checkpoint restores without it too."""

        def work() -> Manifest:
            if not verify.ended_well(self.images / "dump.log"):
                return taken
            self._claim.check()
            if self._direct:
                late = publish.add(self._path, self._path, publish.LATE)
            else:
                late = publish.add(self.images, self._claim.fence, publish.LATE)
                for name in late:
                    (self._claim.fence / name).rename(self._path / name)
            return self._write(replace(taken, files=taken.files | late))

        with log.tolerated("checkpoint.unsealed", "the checkpoint is good, but lacks CRIU's log"):
            return storage.on_store(self._record, self._settings, work)
        return taken

    def _begin(self) -> tuple[Path, bool, bool]:
        self._claim.announce(claims.CHECKPOINTING)
        local, wanted = places.is_local(self._record, self._settings), self._settings.compression
        compress = wanted == "always" or (wanted == "auto" and not local)
        return self._claim.store.begin(self._claim.fence), compress, local and not compress

    def _write(self, taken: Manifest) -> Manifest:
        """By way of the fence, since a committed generation's path may be another holder's later."""
        self._claim.check()
        files.write_atomic(draft := self._claim.fence / manifest.NAME, manifest.encode(taken))
        # A manifest past a reader's limit must not end the job.
        manifest.read(self._claim.fence)
        draft.replace(self._path / manifest.NAME)
        files.sync(self._path)
        return taken
