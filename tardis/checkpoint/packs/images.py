"""The section of CRIU's images: the job's memory, compared address by address, and all other files."""

from __future__ import annotations

import bisect
import contextlib
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from tardis import files
from tardis.checkpoint.packs.frames import PAGE, SIZE, pages_in
from tardis.checkpoint.packs.index import Place
from tardis.checkpoint.packs.pages import Span, Writer, key_of
from tardis.checkpoint.packs.sections import on_node
from tardis.criu import pagemaps
from tardis.errors import CheckpointError
from tardis.linux import worker

# Fills all of the buffer that it is given.
Fill = Callable[[memoryview], None]


class Images:
    def __init__(self, writer: Writer) -> None:
        self._writer, self._index = writer, writer.index
        self._old: dict[int, list[Place]] = defaultdict(list)
        for place in writer.base.places():
            self._old[place.key].append(place)
        for places in self._old.values():
            places.sort()

    def begin(self, name: str) -> None:
        self._index.files[name] = 0

    def add(self, name: str, owner: str, address: int, size: int, fill: Fill) -> None:
        """Append to the file that was begun last. `owner` names what it is of, in every checkpoint alike."""
        key, buffer = key_of(owner.encode()), self._writer.buffer
        self._index.add_place(key, address // PAGE, 0, self._writer.position, pages_in(size))
        self._index.files[name] += size
        for start in range(0, size, SIZE):
            fill(buffer[: (length := min(size - start, SIZE))])
            buffer[length : length + -length % PAGE] = bytes(-length % PAGE)
            count = pages_in(length)
            self._writer.add(count, self._expected(key, (address + start) // PAGE, count))
            worker.pulse()

    def add_files(self, paths: Iterable[Path]) -> None:
        """Those that have not been added yet."""
        by_name = {path.name: path for path in paths if path.name not in self._index.files}
        for path in by_name.values():
            if pagemaps.is_one(path.name) and (found := pagemaps.read(path)) and found.pages in by_name:
                self._add_file(by_name[found.pages], path.name, found.rows)
        for name in sorted(by_name.keys() - self._index.files.keys()):
            self._add_file(by_name[name], name, [])

    def _add_file(self, path: Path, owner: str, rows: list[tuple[int, int]]) -> None:
        with contextlib.ExitStack() as stack:
            with on_node(path.parent):
                file = stack.enter_context(files.open_regular(path))
                size = os.fstat(file.fileno()).st_size

            def fill(buffer: memoryview) -> None:
                with on_node(path.parent):
                    if file.readinto(buffer) != len(buffer):  # type: ignore[attr-defined]
                        raise CheckpointError(f"{path} shrank while it was read")

            self.begin(path.name)
            # Addresses only tell where to look. A map that does not fit its pages costs bytes, and no more.
            for address, length in rows if sum(length for _, length in rows) == size else [(0, size)]:
                self.add(path.name, owner, address, length, fill)

    def _expected(self, key: int, first: int, count: int) -> Iterator[Span]:
        places = self._old.get(key, [])
        for at in range(max(bisect.bisect(places, (key, first + 1)) - 1, 0), len(places)):
            if (place := places[at]).mark >= first + count:
                return
            start, end = max(place.mark, first), min(place.mark + place.pages, first + count)
            if start < end:
                yield start - first, place.position + start - place.mark, end - start
