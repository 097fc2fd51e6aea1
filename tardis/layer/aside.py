"""What `apply` takes out of a tree, at the cost of what differs and no more.

A file that has to go is renamed into one flat directory, under a number N. A file that is mended in place
leaves its old bytes there in pieces, each named `N@OFFSET`. An index gives the path of each number.
"""

from __future__ import annotations

import contextlib
import json
import os
import stat
import threading
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

from tardis import files
from tardis.layer import member as members
from tardis.layer import mend, tar
from tardis.layer.failure import writing_to
from tardis.layer.listing import MAX_ENTRIES, MAX_LISTING, check_name
from tardis.layer.tree import GONE, Tree
from tardis.linux import libc
from tardis.linux.descriptors import owned

_VERSION = 1
# A file up to this size is kept whole, which is of more use to a person than its pieces.
_SMALL = 1 << 20
# The end of a file moves in steps of this size, so that it is never there twice.
_STEP = 8 << 20
# For more files than this, one sync of the file system is quicker than one of each.
_FEW = 64


class Aside:
    def __init__(self, place: Path, name: str, confirm: Callable[[], object]) -> None:
        self.directory, self._index = place / f"{name}.taken", place / f"{name}.taken.json"
        self._confirm, self._lock = confirm, threading.Lock()
        self.moved: list[bytes] = []
        # Each as it was, with its number.
        self.mended: dict[bytes, tuple[int, tar.TarMember]] = {}
        # The files that a rollback has to leave alone although their directories are replaced.
        self.spared: set[bytes] = set()
        # These are known only to the process that applies.
        self.alike: set[bytes] = set()
        self.whole: set[bytes] = set()
        self._rewritten: dict[bytes, int] = {}
        self._count = 0

    def __bool__(self) -> bool:
        return bool(self.moved or self.mended)

    def begin(self) -> None:
        with writing_to(self.directory.parent):
            self._index.unlink(missing_ok=True)
            files.remove_tree(self.directory)

    def examine(self, tree: Tree, wanted: tar.TarMember, data: tar.ReadAt) -> None:
        """Copy what mending a file would overwrite. Threads call this, and it changes nothing in the tree."""
        if not stat.S_ISREG(wanted.mode):
            return
        with self._lock:
            number, self._count = self._count, self._count + 1
        was, fd = members.read(tree, wanted.path, {})
        with owned(fd):
            differs = self._copy_differences(number, fd, was, wanted, data)
        if differs:
            try:
                with mend.opened(tree, wanted.path, os.O_RDWR):
                    self._rewritten[wanted.path] = wanted.size
            except OSError:  # A program that is running, say. It is replaced instead.
                self.whole.discard(wanted.path)
                return
        if differs or was._replace(extents=None) != wanted._replace(extents=None):
            self.mended[wanted.path] = number, was
        else:
            self.alike.add(wanted.path)

    def _copy_differences(
        self, number: int, fd: int, was: tar.TarMember, wanted: tar.TarMember, data: tar.ReadAt
    ) -> bool:
        differs, loses, start, end = was.size != wanted.size, was.size > wanted.size, 0, -1
        for offset, old, _ in mend.differences(fd, wanted, data):
            self._confirm()
            differs, loses = True, loses or bool(old)
            if old and was.size > _SMALL:
                start, end = start if offset == end else offset, offset + len(old)
                self._append(f"{number}@{start}", old)
        if loses and was.size <= _SMALL:
            self._append(f"{number}@0", b"".join(members.chunks(fd, 0, was.size)))
            self.whole.add(was.path)
        elif 0 < was.size - wanted.size <= _SMALL:
            self._append(f"{number}@{wanted.size}", b"".join(members.chunks(fd, wanted.size, _SMALL)))
        return differs

    def commit(self, moved: Iterable[bytes], spared: Iterable[bytes]) -> None:
        """Make all durable that is needed before the tree's first change."""
        self.moved, self.spared = list(moved), set(spared)
        if not (self or self.spared):
            return
        mended = []
        for number, was in self.mended.values():
            xattrs = {key.hex(): value.hex() for key, value in was.xattrs.items()}
            mended.append([number, _text(was.path), *was[1:6], xattrs])
        paths = {"moved": [*map(_text, self.moved)], "spared": [*map(_text, self.spared)]}
        with writing_to(self.directory.parent):
            self.directory.mkdir(0o700, exist_ok=True)
            if len(pieces := list(self.directory.iterdir())) <= _FEW:
                for path in *pieces, self.directory:
                    files.sync(path)
            else:
                with self._opened() as fd:
                    libc.sync_file_system(fd)
            value = {"version": _VERSION, "mended": mended, **paths}
            files.write_atomic(self._index, json.dumps(value).encode())

    def load(self) -> Aside:
        with contextlib.suppress(FileNotFoundError):
            value = files.read_json(self._index, MAX_LISTING, max_values=12 * MAX_ENTRIES)
            try:
                self._take(value)
            except (KeyError, TypeError, AttributeError):
                raise ValueError(f"{self._index.name} is malformed") from None
        return self

    def _take(self, value: dict[str, Any]) -> None:
        if value["version"] != _VERSION:
            raise ValueError(f"{self._index.name} was written by another version of Tardis")
        self.moved, self.spared = [*map(_path, value["moved"])], {*map(_path, value["spared"])}
        for number, path, mode, uid, gid, mtime, size, named in value["mended"]:
            xattrs = {bytes.fromhex(key): bytes.fromhex(item) for key, item in named.items()}
            was = tar.TarMember(_path(path), mode, uid, gid, mtime, size, b"", 0, xattrs, None)
            self.mended[was.path] = int(number), was

    def take_out(self, tree: Tree) -> None:
        """Move the files that have to go, and the long ends of those that have grown."""
        if not self:
            return
        with self._opened() as aside:
            for number, path in enumerate(self.moved):
                self._confirm()
                with contextlib.suppress(*GONE):
                    directory, name = tree.at(path)
                    os.rename(name, str(number), src_dir_fd=directory, dst_dir_fd=aside)
        files.sync(self.directory)
        for path, size in self._rewritten.items():
            number, was = self.mended[path]
            if was.size - size > _SMALL:
                with mend.opened(tree, path, os.O_RDWR) as fd:
                    for offset, length in reversed(list(mend.stretches(fd, size, was.size, _STEP))):
                        piece = b"".join(members.chunks(fd, offset, length))
                        with writing_to(self.directory.parent):
                            files.write_atomic(self.directory / f"{number}@{offset}", piece)
                        self._confirm()
                        os.ftruncate(fd, offset)

    def write(self, tree: Tree, member: tar.TarMember, data: tar.ReadAt) -> None:
        """As `member.write`, but in place where `examine` has prepared for that."""
        if member.path not in self.mended:
            members.write(tree, member, data)
            return
        is_rewritten = member.path in self._rewritten
        with mend.opened(tree, member.path, os.O_RDWR if is_rewritten else os.O_RDONLY) as fd:
            if os.fstat(fd).st_size > member.size and is_rewritten:
                os.ftruncate(fd, member.size)
            for offset, _, new in mend.differences(fd, member, data) if is_rewritten else ():
                self._confirm()
                members.put(fd, new, offset)
            if os.fstat(fd).st_size < member.size:
                os.ftruncate(fd, member.size)
            members.set_attributes(fd, member, bare=False)

    def put_back(self, tree: Tree) -> None:
        """Undo `take_out` and `write`, however far they got. It can be repeated."""
        if not self:
            return
        pieces = self._pieces()
        for number, was in self.mended.values():
            self._confirm()
            with contextlib.suppress(*GONE):
                self._unmend(tree, was, pieces[number])
        with self._opened() as aside:
            there = set(os.listdir(aside))
            for number, path in enumerate(self.moved):
                if str(number) in there:
                    self._confirm()
                    tree.remove(path)
                    directory, name = tree.at(path)
                    os.rename(str(number), name, src_dir_fd=aside, dst_dir_fd=directory)

    def _unmend(self, tree: Tree, was: tar.TarMember, pieces: Collection[tuple[int, str]]) -> None:
        found = tree.lstat(was.path)
        changed = pieces or (found and found.st_size != was.size)
        with mend.opened(tree, was.path, os.O_RDWR if changed else os.O_RDONLY) as fd:
            if changed:
                os.ftruncate(fd, was.size)
            for offset, name in pieces:
                with files.open_regular(self.directory / name) as piece:
                    while chunk := piece.read(members.CHUNK):
                        self._confirm()
                        members.put(fd, chunk, offset + piece.tell() - len(chunk))
                    if piece.tell() > _SMALL:  # Its room may be needed for the next one.
                        os.fsync(fd)
                        (self.directory / name).unlink()
            members.set_attributes(fd, was, bare=False)

    def names(self) -> tuple[dict[bytes, str], dict[bytes, str]]:
        """The whole files and the pieces in `directory`, by the path that a person is to find them under."""
        whole, parts = {path: str(number) for number, path in enumerate(self.moved)}, {}
        pieces = self._pieces() if self.mended else {}
        for number, was in self.mended.values():
            for offset, name in pieces[number]:
                if was.size <= _SMALL:
                    whole[was.path] = name
                else:
                    parts[b"%s@%d" % (was.path, offset)] = name
        return whole, parts

    def _pieces(self) -> dict[int, list[tuple[int, str]]]:
        found = defaultdict(list)
        for name in os.listdir(self.directory):
            number, is_piece, offset = name.partition("@")
            if is_piece:
                found[int(number)].append((int(offset), name))
        return found

    def _append(self, name: str, data: bytes) -> None:
        with writing_to(self.directory.parent):
            self.directory.mkdir(0o700, exist_ok=True)
            with open(os.open(self.directory / name, os.O_WRONLY | os.O_CREAT, 0o600), "ab") as file:
                file.write(data)

    def _opened(self) -> contextlib.AbstractContextManager[int]:
        return owned(os.open(self.directory, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW))


def _text(path: bytes) -> str:
    return path.decode(errors="surrogateescape")


def _path(text: str) -> bytes:
    check_name(path := text.encode(errors="surrogateescape"))
    return path
