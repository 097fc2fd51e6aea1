"""How a dump gets into a draft. There is one way for each format."""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from tardis import store
from tardis.checkpoint import checksums, publish, sealing
from tardis.checkpoint.manifest import Manifest
from tardis.errors import TardisError
from tardis.linux import worker
from tardis.linux.process import Deadline
from tardis.store.interface import Blobs, Lease, Writing
from tardis.store.model import Draft, Entry

if TYPE_CHECKING:
    from tardis.layer.listing import Listing
    from tardis.layer.overlay import Overlay


class Saver:
    """Format 1: CRIU writes files, here or to the store itself, and a worker follows them."""

    def __init__(self, lease: Lease, draft: Draft, images: Path, scratch: Path, *, compress: bool) -> None:
        self.images = images
        self._lease, self._draft, self._compress = lease, draft, compress
        self._complete = scratch / "complete"
        self._writing: Writing[Mapping[str, object]] | None = None

    def prepare(self, found: Mapping[str, Overlay | Path], deadline: Deadline, late: TardisError) -> None:
        """The job still runs. `found` has the trees that `archive` will be called for."""

    @contextlib.contextmanager
    def starting_criu(self) -> Iterator[tuple[list[str], tuple[int, ...]]]:
        """Yields lines for CRIU's configuration, and the descriptors that it has to inherit."""
        yield [], ()

    def archive(self, tree: Overlay | Path, name: str) -> Listing:
        """In a worker, while the job is frozen."""
        from tardis.layer import archive

        return archive.save(tree, self.images, name)

    def start_storing(self) -> Writing[Mapping[str, object]]:
        """This may come before `images` is complete."""
        self._writing = self._writing or self._lease.start_writing(self._draft, self._store)
        return self._writing

    def check(self) -> None:
        """Raise if storing has failed, since CRIU may be waiting for it."""
        if self._writing:
            self._writing.check()

    def finish(self, draft: Manifest, deadline: Deadline, late: TardisError) -> Manifest:
        """`images` is complete. Returns once all of it is on the store."""
        self._complete.touch()
        return replace(draft, **self.start_storing().result(deadline.left, late))  # type: ignore[arg-type]

    def add_log(self, taken: Manifest, committed: Entry) -> Manifest:
        """Add what CRIU wrote after the commit. The checkpoint restores without it too."""

        def work(blobs: Blobs) -> Manifest:
            if not checksums.ended_well(store.in_directory(self.images)):
                return taken
            sealing.put(
                whole := replace(taken, files=taken.files | publish.add(self.images, blobs, publish.LATE)),
                None,
                blobs,
            )
            return whole

        return self._lease.write(committed, work)

    def close(self) -> None:
        if self._writing:
            self._writing.abandon()

    def _store(self, blobs: Blobs) -> Mapping[str, object]:
        return {"files": publish.publish(self.images, blobs, self._compress, self._complete.exists)}

    def _await_images(self) -> list[Path]:
        while not self._complete.exists():
            worker.pulse()
            time.sleep(0.005)
        return [self.images / name for name in os.listdir(self.images) if name not in publish.LATE]
