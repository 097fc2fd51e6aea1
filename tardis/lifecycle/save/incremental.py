"""Saving in format 2: only the pages that the checkpoint before lacks, and memory straight from CRIU."""

from __future__ import annotations

import contextlib
import socket
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tardis import log, units
from tardis.checkpoint import publish, sealing
from tardis.checkpoint.keys import Key, Keys
from tardis.checkpoint.manifest import Manifest
from tardis.checkpoint.packs import base, live_memory, trees
from tardis.checkpoint.packs.assembly import Assembly, Base
from tardis.checkpoint.packs.sections import Sections
from tardis.criu import page_server
from tardis.errors import CheckpointError, LayerError, Reason, RestoreError, TardisError
from tardis.layer.listing import Listing
from tardis.layer.overlay import Overlay
from tardis.lifecycle.save import progress
from tardis.lifecycle.save.savers import Saver, SharedFlag
from tardis.linux import memory, process, worker
from tardis.linux.process import Deadline
from tardis.linux.worker import Worker
from tardis.store.blobs import Blobs
from tardis.store.interface import Lease
from tardis.store.model import Draft, Entry


class Wishes(NamedTuple):
    key: Key | None
    compress: bool
    # Whether this CRIU can send its pages.
    streams: bool
    runs_on: bool
    in_a_hurry: bool
    # A file that outlasts this try. While it is there, a pack is known to be damaged.
    doubt: Path


class IncrementalSaver(Saver):
    def __init__(
        self, lease: Lease, draft: Draft, scratch: Path, before: tuple[Entry, Manifest] | None, wishes: Wishes
    ) -> None:
        super().__init__(lease, draft, scratch / "images")
        self._scratch, self._before, self._wishes = scratch, before, wishes
        self._receiving = SharedFlag()
        self._sections = Sections(scratch / "sections", self._draft_blobs, wishes.key, wishes.compress)
        self._sections.directory.mkdir(0o700)
        self._base: Base | None = None
        self._ahead = 0
        self._socket: socket.socket | None = None

    def prepare(self, found: Mapping[str, Overlay | Path], deadline: Deadline, late: TardisError) -> None:
        def read_ahead() -> None:
            for name, tree in found.items():
                # What is wrong with a tree shows again when it counts.
                with contextlib.suppress(LayerError):
                    trees.read_ahead(self._sections, tree, name)

        if self._before:
            self._base = self._lease.start_writing(self._draft, self._take_over).result(deadline.left, late)
        self._wishes.doubt.unlink(missing_ok=True)
        if self._wishes.runs_on and found:
            Worker(read_ahead).result(deadline.left, late)

    def would_send_ahead(self, init: int) -> bool:
        return sum(map(memory.anonymous, process.tree(init))) >= live_memory.WORTHWHILE

    def send_ahead(
        self, init: int, seconds_left: Callable[[], float], deadline: Deadline, late: TardisError
    ) -> None:
        def work(_: Blobs) -> live_memory.Sent:
            is_urgent = partial(progress.is_asked_to_hurry, self._scratch)
            return live_memory.send_ahead(self._sections, init, seconds_left, is_urgent, self._note_progress)

        if (sent := self._lease.start_writing(self._draft, work).result(deadline.left, late)).rounds:
            self._ahead = sent.read
            message = f"{units.show_size(sent.bytes)} were sent while the job ran, in {sent.rounds} passes"
            log.info("checkpoint.sent_ahead", message, bytes=sent.bytes, duration=sent.seconds)

    @contextlib.contextmanager
    def starting_criu(self) -> Iterator[tuple[list[str], tuple[int, ...]]]:
        if not self._wishes.streams:
            yield [], ()
            return
        self._socket, theirs = page_server.connection()
        with theirs:
            self._writing = self._lease.start_writing(self._draft, self._store, self._socket.fileno())
            yield page_server.options(theirs), (theirs.fileno(),)

    def has_received_memory(self) -> bool:
        return self._receiving.is_set()

    def archive(self, tree: Overlay | Path, name: str) -> Listing:
        return trees.save(self._sections, tree, self.images, name)

    def close(self) -> None:
        if self._socket:
            # A worker that is stuck on the store still has it open, and CRIU must not wait for that.
            with self._socket, contextlib.suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)
        super().close()

    def _draft_blobs(self) -> Blobs:
        return self._lease.write(self._draft, lambda blobs: blobs)

    def _take_over(self, blobs: Blobs) -> Base | None:
        assert self._before
        (entry, envelope), key = self._before, self._wishes.key

        def take_over(old: Blobs) -> Base | None:
            if not blobs.can_share(old):
                log.warning(
                    "checkpoint.not_incremental", "the store has no hard links, so all is stored again"
                )
                return None
            before = sealing.unseal(envelope, self._lease.store.job, Keys((key,) if key else ()))
            hurry, doubt = self._wishes.in_a_hurry, self._wishes.doubt.exists()
            return Base(old, base.take_over(before, old, self._sections, in_a_hurry=hurry, check_all=doubt))

        try:
            return self._lease.store.read(entry, take_over)
        except (RestoreError, CheckpointError) as error:
            log.warning(
                "checkpoint.not_incremental", f"all is stored again: {error.message}", reason=error.reason
            )
            for path in self._sections.directory.iterdir():
                path.unlink()
            return None

    def _note_received(self, total: int) -> None:
        self._receiving.set()
        self._note_progress(total)

    def _note_progress(self, total: int) -> None:
        progress.note_received(self._scratch, max(total, self._ahead))

    def _store(self, blobs: Blobs) -> Mapping[str, object]:
        assembly, hung_up = Assembly(self._sections, self._base, spool=self._wishes.runs_on), None
        if self._socket:
            try:
                page_server.serve(self._socket, self.images, assembly.images, self._note_received)
            except page_server.HungUpError as error:
                # CRIU's own account of its failure comes first.
                hung_up = error
        while not self._complete.is_set():
            worker.pulse()
            time.sleep(0.005)
        if hung_up:
            raise hung_up
        paths = [path for path in self.images.iterdir() if path.name not in publish.LATE]
        in_a_hurry = self._wishes.in_a_hurry or progress.is_asked_to_hurry(self._scratch)
        try:
            files, contents = assembly.finish(paths, in_a_hurry=in_a_hurry)
        except RestoreError as error:
            self._wishes.doubt.touch()
            message = f"a pack that it shares went bad, and the next try does without it: {error.message}"
            raise CheckpointError(message, reason=Reason.DAMAGED) from None
        return {"files": files, "contents": contents, "key": self._wishes.key and self._wishes.key.id}
