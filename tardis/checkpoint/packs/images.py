"""The section of CRIU's images: the job's memory, compared address by address, and all other files."""

from __future__ import annotations

import bisect
import contextlib
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from xxhash import xxh3_128_digest

from tardis import files
from tardis.checkpoint.packs.frames import PAGE, SIZE, pages_in
from tardis.checkpoint.packs.index import Index, Place
from tardis.checkpoint.packs.pages import Span, Writer, key_of
from tardis.checkpoint.packs.sections import on_node
from tardis.criu import pagemaps
from tardis.errors import CheckpointError
from tardis.linux import worker
from tardis.store.blobs import Bytes

# Fills all of the buffer that it is given.
Fill = Callable[[memoryview], None]
# In bits of a page's address.
_STRETCH = 12


class Known:
    """Where an index has the pages of each process or file, by address."""

    def __init__(self, index: Index) -> None:
        self._index, self._zero = index, xxh3_128_digest(bytes(PAGE), index.seed)
        self.places: dict[int, list[Place]] = defaultdict(list)
        for place in sorted(index.places()):
            self.places[place.key].append(place)

    def spans(self, key: int, first: int, count: int) -> Iterator[Span]:
        places = self.places.get(key, [])
        for at in range(max(bisect.bisect(places, (key, first + 1)) - 1, 0), len(places)):
            if (place := places[at]).mark >= first + count:
                return
            start, end = max(place.mark, first), min(place.mark + place.pages, first + count)
            if start < end:
                yield start - first, place.position + start - place.mark, end - start

    def has(self, owner: str, address: int, page: Bytes) -> bool:
        """Whether the page would not have to be stored."""
        found = xxh3_128_digest(page, self._index.seed)
        spans = self.spans(key_of(owner.encode()), address // PAGE, 1)
        return found == self._zero or any(self._index.hashes_at(at, 1) == found for _, at, _ in spans)


class Images:
    def __init__(self, writer: Writer) -> None:
        self._writer, self._index = writer, writer.index
        self._old, self.known = Known(writer.base), Known(writer.index)
        # The processes that have had pages in each stretch of addresses, in their order.
        self._tenants: dict[int, list[int]] = defaultdict(list)

    def begin(self, name: str) -> None:
        self._index.files[name] = 0

    def add(self, name: str, owner: str, address: int, size: int, fill: Fill) -> None:
        """Append to the file that was begun last. `owner` names what it is of, in every checkpoint alike."""
        key, buffer, position = key_of(owner.encode()), self._writer.buffer, self._writer.position
        self._index.files[name] += size
        for start in range(0, size, SIZE):
            fill(buffer[: (length := min(size - start, SIZE))])
            buffer[length : length + -length % PAGE] = bytes(-length % PAGE)
            first, count = (address + start) // PAGE, pages_in(length)
            alike = self._alike(key, first, count) if address else ()
            self._writer.add(count, self._old.spans(key, first, count), alike)
            worker.pulse()
        self._note(Place(key, address // PAGE, 0, position, pages_in(size)))

    def keep_the_rest(self) -> None:
        """Take over the old pages that lie beyond those that have been added for each owner."""
        for key, places in self._old.places.items():
            end = sum(self.known.places[key][-1][1::3]) if self.known.places[key] else 0
            for place in places:
                skipped, position = max(end - place.mark, 0), self._writer.position
                if (left := place.pages - skipped) > 0 and self._writer.repeat(
                    place.position + skipped, left
                ):
                    self._note(Place(key, place.mark + skipped, 0, position, left))

    def _note(self, place: Place) -> None:
        self._index.add_place(*place)
        self.known.places[place.key].append(place)
        for stretch in range(place.mark >> _STRETCH, (place.mark + place.pages >> _STRETCH) + 1):
            if place.mark and place.key not in self._tenants[stretch][-1:]:
                self._tenants[stretch].append(place.key)

    def _alike(self, key: int, first: int, count: int) -> Iterator[Span]:
        """A fork leaves two processes with the same pages at the same addresses. Parents come first."""
        earlier = [each for each in self._tenants.get(first >> _STRETCH, ()) if each != key]
        for other in dict.fromkeys([*earlier[:2], *earlier[-1:]]):
            yield from self.known.spans(other, first, count)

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
