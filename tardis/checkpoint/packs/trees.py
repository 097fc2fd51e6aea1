"""The section of one tree: a tar archive whose members begin at whole pages, so that each can be compared.

A file is not even read if its stamp, from `layer/stamps.py`, is the one that it had before.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from tardis.checkpoint.packs.frames import PAGE, SIZE, pages_in
from tardis.checkpoint.packs.index import Index
from tardis.checkpoint.packs.pages import Writer, key_of
from tardis.checkpoint.packs.sections import Sections, Spool, on_node
from tardis.errors import CheckpointError, reason_of
from tardis.layer import archive, moving, scan, stamps, tar, views
from tardis.layer import member as members
from tardis.layer.listing import ROOT, Changes, Listing, archive_path, write_listing
from tardis.layer.overlay import Overlay
from tardis.layer.stamps import Stamps
from tardis.layer.tree import Tree
from tardis.linux.descriptors import owned
from tardis.store.blobs import Bytes

_ZEROS = memoryview(bytes(PAGE))
# Content from this size on begins at a whole page itself, so that a longer header does not move it.
_LARGE = 16 * PAGE


def save(sections: Sections, tree: Overlay | Path, directory: Path, name: str) -> Listing:
    """As `archive.save`, but only the listing goes to `directory`."""
    with archive.reading(tree), views.merged(tree) as merged, stamps.of(tree, merged) as stamped:
        return save_members(sections, stamped, merged, scan.changes(tree, merged), directory, name)


def save_members(
    sections: Sections, stamped: Stamps, merged: Tree, changes: Changes, directory: Path, name: str
) -> Listing:
    """An OSError is the tree's. The store and the node's disk raise CheckpointError."""
    index = (base := sections.load(name)).successor()
    parts = _Parts(index, base, Spool(sections, index, wait=True), stamped)
    listing = archive.write_members(merged, changes, parts)
    with on_node(directory):
        write_listing(listing, directory, name, durable=False)
    index.files[archive_path(directory, name, listing).name] = len(index.locations) * PAGE
    parts.close()
    sections.save(index)
    return listing


def read_ahead(sections: Sections, tree: Overlay | Path, name: str) -> None:
    """While the job runs, take the files that are at rest, so that `save` need not read them."""
    index, inodes = sections.load(name), members.Inodes()
    with archive.reading(tree), views.merged(tree) as merged, stamps.of(tree, merged) as stamped:
        # Its pages are added to the old ones, and its places come later, and so count.
        parts = _Parts(index, index, Spool(sections, index, wait=True), stamped)
        for path in scan.changes(tree, merged).files if stamped.are_possible else ():
            with contextlib.suppress(OSError, ValueError):
                if parts.is_new_and_at_rest(path, inodes) and (opened := moving.file(merged, path, {})):
                    with owned(opened[1]):
                        parts.add(*moving.content(*opened))
    parts.close()
    sections.save(index)


class _Parts:
    """See `archive.Parts`."""

    is_aligned = True

    def __init__(self, index: Index, base: Index, spool: Spool, stamped: Stamps) -> None:
        self.sizes: list[int] = []
        self._writer, self._spool, self._stamps = Writer(index, base, self._put), spool, stamped
        self._old = {place.key: place for place in base.places()}
        self._members = self._part_start = self._filled = self._stamp = 0
        # The old pages that the member is expected to go on with.
        self._expected = range(0)

    def is_new_and_at_rest(self, path: bytes, inodes: members.Inodes) -> bool:
        old, (self._stamp, inode) = self._old.get(key_of(path)), self._stamps.take(path)
        if inode and inodes.setdefault(inode, path) != path:
            return False
        return bool(self._stamp) and not (old and old.mark == self._stamp) and self._stamps.will_hold(path)

    def repeat(self, path: bytes, inodes: members.Inodes) -> int | None:
        old, (self._stamp, inode) = self._old.get(key_of(path)), self._stamps.take(path)
        if old and self._stamp and old.mark == self._stamp and inode not in inodes:
            position = self._begin(old.size)
            if self._writer.repeat(old.position, old.pages):
                self._writer.index.add_place(old.key, old.mark, old.size, position, old.pages)
                if inode:
                    inodes[inode] = path
                return old.size
        if self._stamp and not self._stamps.will_hold(path):
            self._stamp = 0
        return None

    def add(self, member: tar.TarMember, chunks: Iterable[bytes]) -> None:
        header = tar.encode(member)
        self._begin(member.stored)
        gap = _ZEROS[: -len(header) % PAGE if member.stored >= _LARGE else 0]
        self._write(member.path, (gap, header), chunks, self._stamp, member.stored)

    def end(self, chunks: Iterable[bytes]) -> None:
        self._cut()
        self._write(ROOT, (), chunks, 0, 0)
        self._cut()

    def close(self) -> None:
        self._writer.flush()
        with _for_the_store():
            self._spool.close()

    def _put(self, number: int, data: bytearray) -> None:
        with _for_the_store():
            self._spool.put(number, data)

    def _begin(self, size: int) -> int:
        position = self._writer.position
        part_bytes = (position - self._part_start) * PAGE + size
        if self._members >= archive.PART_MEMBERS or part_bytes > archive.PART_BYTES:
            self._cut()
        self._members += 1
        return position

    def _cut(self) -> None:
        if pages := self._writer.position - self._part_start:
            self.sizes.append(pages * PAGE)
            self._members, self._part_start = 0, self._writer.position

    def _write(
        self, path: bytes, head: Iterable[Bytes], chunks: Iterable[bytes], stamp: int, size: int
    ) -> None:
        position = self._writer.position
        old, buffer, self._filled = self._old.get(key := key_of(path)), self._writer.buffer, 0
        self._expected = range(old.position, old.position + old.pages) if old else range(0)
        for pieces in head, chunks:
            for piece in pieces:
                while len(piece) > (room := SIZE - self._filled):
                    buffer[self._filled :] = memoryview(piece)[:room]
                    piece, self._filled = memoryview(piece)[room:], SIZE
                    self._add_buffer()
                buffer[self._filled : self._filled + len(piece)] = piece
                self._filled += len(piece)
        self._add_buffer()
        self._writer.index.add_place(key, stamp, size, position, self._writer.position - position)

    def _add_buffer(self) -> None:
        count = pages_in(self._filled)
        self._writer.buffer[self._filled : count * PAGE] = _ZEROS[: count * PAGE - self._filled]
        known, self._expected, self._filled = self._expected[:count], self._expected[count:], 0
        self._writer.add(count, [(0, known.start, len(known))] if known else ())


@contextlib.contextmanager
def _for_the_store() -> Iterator[None]:
    """Keeps the tree from being blamed for the store."""
    try:
        yield
    except OSError as error:
        raise CheckpointError(f"the store cannot be written: {error}", reason=reason_of(error)) from None
