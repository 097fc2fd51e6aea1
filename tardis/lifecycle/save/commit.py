"""The store's side of taking a checkpoint: a new generation, from its first file to its sealed manifest."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

from tardis import libc, log, store
from tardis.checkpoint import left_behind, manifest
from tardis.checkpoint.format1 import publish, verify
from tardis.checkpoint.manifest import File, Manifest
from tardis.errors import (
    CheckpointError,
    TardisError,
    reason_of,
)
from tardis.lifecycle import claims
from tardis.lifecycle.teardown import retire
from tardis.node.record import Record
from tardis.process import Deadline
from tardis.settings import Settings
from tardis.store.interface import Blobs, Writing
from tardis.store.model import (
    ClaimPhase,
    Draft,
    Entry,
    Note,
)
from tardis.worker import Worker


class Generation:
    """A checkpoint that is being written. Creating it sets the claim's phase to checkpointing."""

    def __init__(self, record: Record, scratch: Path, settings: Settings) -> None:
        self._record, self._settings, self._lease = record, settings, claims.lease_of(record, settings)
        self._draft, self._compress, direct = self._lease.store.together(self._begin)
        self._is_direct, self._complete = direct is not None, scratch / "complete"
        self._publisher: Writing[dict[str, File]] | None = None
        self._committed: Entry
        self._images = direct or scratch / "images"
        self._images.mkdir(0o700, exist_ok=True)

    @property
    def images(self) -> Path:
        """Where CRIU's files are: in the generation itself, or on this node."""
        return self._images

    def close(self) -> None:
        if self._publisher:
            self._publisher.abandon()

    def start_storing(self) -> Writing[dict[str, File]]:
        """This may come before `images` is complete."""
        self._publisher = self._publisher or self._lease.start_writing(
            self._draft,
            lambda blobs: publish.publish(self.images, blobs, self._compress, self._complete.exists),
        )
        return self._publisher

    def finish_storing(self, work: Path | None, deadline: Deadline, late: TardisError) -> dict[str, File]:
        """Sync all of `images`, and the results that the job wrote to its `work` directory before them."""
        self._complete.touch()
        stored = self.start_storing().result(deadline.left, late)
        if work:
            syncing = Worker(lambda: libc.sync_file_system(os.open(work, os.O_RDONLY | os.O_DIRECTORY)))
            try:
                syncing.result(deadline.left, late)
            except OSError as error:
                raise CheckpointError(f"{work} cannot be written: {error}", reason=reason_of(error)) from None
        return stored

    def commit(self, taken: Manifest) -> None:
        def work() -> tuple[Entry, Path | None]:
            self._lease.write(self._draft, lambda blobs: _put_manifest(taken, blobs))
            entry = self._lease.commit(self._draft, keep=self._why_keep_previous())
            left_behind.catch_up(self._lease, taken.progress)
            return entry, self._lease.store.read(entry, lambda blobs: blobs.directory)

        self._committed, directory = self._lease.store.together(work)
        if self._is_direct and directory:
            self._images = directory

    def seal(self, taken: Manifest) -> Manifest:
        """Add what CRIU wrote after the commit. The checkpoint restores without it too."""

        def work(blobs: Blobs) -> Manifest:
            if not verify.ended_well(store.in_directory(self.images)):
                return taken
            sealed = replace(taken, files=taken.files | publish.add(self.images, blobs, publish.LATE))
            _put_manifest(sealed, blobs)
            return sealed

        with log.tolerated("checkpoint.unsealed", "the checkpoint is good, but lacks CRIU's log"):
            return self._lease.write(self._committed, work)
        return taken

    def _begin(self) -> tuple[Draft, bool, Path | None]:
        """The draft, whether to compress, and the directory if CRIU is to write to the store itself."""
        self._lease.announce(ClaimPhase.CHECKPOINTING)
        draft, wanted = self._lease.begin(), self._settings.compression
        # CRIU must never wait for a network while the job is frozen.
        local = None if self._record.shared else self._lease.local_directory(draft, self._settings.state_dir)
        compress = wanted == "always" or (wanted == "auto" and not local)
        return draft, compress, None if compress else local

    def _why_keep_previous(self) -> Note | None:
        """Only a checkpoint that this container came from, or took, is made worthless by its next one."""
        job_store = self._lease.store
        if not (previous := job_store.head().current) or retire.has_our_checkpoint(self._record, job_store):
            return None
        is_good = job_store.read(previous, manifest.load_if_usable) is not None
        return Note.now(
            "a container that did not come from it took another", reason="superseded", left_behind=is_good
        )


def _put_manifest(taken: Manifest, blobs: Blobs) -> None:
    # A manifest that is past a reader's limits must not end the job.
    if len(raw := manifest.encode(taken)) > manifest.MAX_SIZE:
        raise CheckpointError(f"its manifest is larger than the limit of {manifest.MAX_SIZE >> 20} MiB")
    manifest.decode(raw)
    blobs.put(manifest.NAME, raw)
