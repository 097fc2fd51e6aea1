"""Where CRIU's dump goes, and how it gets from there into a draft."""

from __future__ import annotations

import abc
import contextlib
import mmap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from tardis import log, store
from tardis.checkpoint import checksums, publish, sealing
from tardis.checkpoint.manifest import Manifest
from tardis.errors import TardisError
from tardis.linux.process import Deadline
from tardis.store.blobs import Blobs
from tardis.store.deadline import Writing
from tardis.store.interface import Lease
from tardis.store.model import Draft, Entry

if TYPE_CHECKING:
    from tardis.layer.listing import Listing
    from tardis.layer.overlay import Overlay


class SharedFlag:
    """One bit that a process shares with the workers that it forks afterwards."""

    def __init__(self) -> None:
        self._memory = mmap.mmap(-1, 1)

    def set(self) -> None:
        self._memory[0] = 1

    def is_set(self) -> bool:
        return bool(self._memory[0])


class Sink:
    """Takes a dump as plain files in `images`, a directory on this node."""

    def __init__(self, images: Path) -> None:
        self.images = images
        images.mkdir(0o700, exist_ok=True)

    @contextlib.contextmanager
    def starting_criu(self) -> Iterator[tuple[list[str], tuple[int, ...]]]:
        """Yields lines for CRIU's configuration, and the descriptors that it has to inherit."""
        yield [], ()

    def has_received_memory(self) -> bool:
        """Whether CRIU has begun to send pages, in place of writing them to `images`."""
        return False

    def archive(self, tree: Overlay | Path, name: str) -> Listing:
        """In a worker, while the job is frozen."""
        from tardis.layer import archive

        return archive.save(tree, self.images, name)

    def check(self) -> None:
        """Raise if taking the dump has failed, since CRIU may be waiting for that."""


class Saver(Sink, abc.ABC):
    """A sink with a worker that writes the dump to a draft. There is one kind for each format."""

    def __init__(self, lease: Lease, draft: Draft, images: Path) -> None:
        super().__init__(images)
        self._lease, self._draft, self._complete = lease, draft, SharedFlag()
        self._writing: Writing[Mapping[str, object]] | None = None

    def prepare(self, found: Mapping[str, Overlay | Path], deadline: Deadline, late: TardisError) -> None:
        """The job still runs. `found` has the trees that `archive` will be called for."""

    def would_send_ahead(self, init: int) -> bool:
        return False

    def send_ahead(
        self, init: int, seconds_left: Callable[[], float], deadline: Deadline, late: TardisError
    ) -> None:
        """Store what can be stored of the running job's memory. The dump must be done in `seconds_left`."""

    def start_storing(self) -> Writing[Mapping[str, object]]:
        """This may come before `images` is complete."""
        self._writing = self._writing or self._lease.start_writing(self._draft, self._store)
        return self._writing

    def check(self) -> None:
        if self._writing:
            self._writing.check()

    def finish(self, draft: Manifest, deadline: Deadline, late: TardisError) -> Manifest:
        """`images` is complete. Returns once all of it is on the store."""
        self._complete.set()
        return replace(draft, **self.start_storing().result(deadline.left, late))  # type: ignore[arg-type]

    def add_log(self, taken: Manifest, committed: Entry, logs: Path) -> Manifest:
        """Add what CRIU wrote to `logs` after the commit, if the format lets a checkpoint change."""
        return taken

    def close(self) -> None:
        if self._writing:
            self._writing.abandon()

    @abc.abstractmethod
    def _store(self, blobs: Blobs) -> Mapping[str, object]:
        """The worker's part. Returns values for fields of the manifest."""


class PlainSaver(Saver):
    """Format 1: CRIU writes files, to the draft itself unless they are compressed, and the worker follows."""

    def __init__(self, lease: Lease, draft: Draft, images: Path, *, compress: bool) -> None:
        super().__init__(lease, draft, images)
        self._compress = compress

    def add_log(self, taken: Manifest, committed: Entry, logs: Path) -> Manifest:
        def work(blobs: Blobs) -> Manifest:
            if not checksums.ended_well(store.in_directory(logs)):
                return taken
            whole = replace(taken, files=taken.files | publish.add(logs, blobs, publish.LATE))
            sealing.put(whole, None, blobs)
            return whole

        with log.tolerated("checkpoint.unsealed", "the checkpoint is good, but lacks CRIU's log"):
            return self._lease.write(committed, work)
        return taken

    def _store(self, blobs: Blobs) -> Mapping[str, object]:
        return {"files": publish.publish(self.images, blobs, self._compress, self._complete.is_set)}
