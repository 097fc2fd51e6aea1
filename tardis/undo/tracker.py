"""The watcher's knowledge of one volume, and the journal that it writes it to."""

from __future__ import annotations

import contextlib
import os
import stat
import time
from collections.abc import Callable, Sequence

from tardis.undo import names
from tardis.undo.folder import Folder, unless_gone
from tardis.undo.journal import FILES, HEARTBEAT, Entry, Record, Writer
from tardis.undo.paths import parent_of
from tardis.undo.place import Place
from tardis.undo.tree import CHANGES, Facts, Node, Tree

# So many of the names that the job has used last are kept through a checkpoint, each file with a link.
MAX_KEPT = 20_000
_MAX_DIRECTORIES, _MAX_NAMES, _MAX_JOURNAL = 100_000, 500_000, 256 << 20


class Tracker:
    def __init__(self, place: Place, pulse: Callable[[], None]) -> None:
        self.place, self.record, self.tree = place, Record(place), Tree()
        self.volume, self._pulse = Folder.of(place.root), pulse
        self.names = names.listen(self.volume, is_remote=place.is_remote, is_file=place.volume.is_file)
        self.directories: dict[bytes, Node] = {}
        self.handles: dict[Node, bytes] = {}
        # Oldest first: the names that the job has changed or may remove, and the files that it has read.
        self.used: dict[Node, None] = {}
        self.read: dict[str, None] = {}
        # Those whose facts or link are out of date.
        self.stale: dict[Node, None] = {}
        self.doubted: dict[Node, None] = {}
        self.links: dict[int, str] = {}
        # When the events were last read, by the file system's clock.
        self.heard_until = self.now()
        self.got_on_at = time.monotonic()
        # Until its first checkpoint the job has nothing to go back to, and nothing is written.
        self.is_recording = False
        self.writer: Writer | None = None
        self._beginning: tuple[int, Sequence[str]] = 0, ()
        self._entries: list[Entry] = []
        self._has_changes, self._written_at = False, 0.0
        self.is_excluded = place.is_excluded

    def now(self) -> float:
        return time.time() + self.place.clock_offset

    @property
    def has_unwritten(self) -> bool:
        return bool(self._entries and (self.writer or self.record.is_open))

    def log(self, *entry: object) -> None:
        """It is durable after the next `flush`."""
        self.tree.apply(entry)
        if self.is_recording:
            self._entries.append(entry)
            self._has_changes |= entry[0] in CHANGES

    def flush(self) -> None:
        """A job that has never changed anything on a volume leaves no record there."""
        if self.writer:
            if self._entries or time.monotonic() - self._written_at > HEARTBEAT:
                self.writer.write(self._entries, self.heard_until, self.now())
                self._entries, self._written_at = [], time.monotonic()
                self.got_on_at = self._written_at
        elif self.is_recording and (self._has_changes or self.record.is_open):
            self.writer = self.record.begin(*self._beginning, self._entries, self.heard_until)
            self._entries, self._written_at = [], time.monotonic()
        else:
            del self._entries[MAX_KEPT:]

    def busy(self) -> None:
        """Call during long work, while events wait."""
        self._pulse()
        self.got_on_at = time.monotonic()
        if self.writer and time.monotonic() - self._written_at > HEARTBEAT:
            self.writer.write([], None, self.now())
            self._written_at = time.monotonic()

    def begin(self, checkpoints: Sequence[str], previous: int | None = None) -> None:
        """End the journal, and begin one that says all that is known. `flush` then writes it."""
        if self.writer:
            previous = self.writer.number
            self.end()
        elif self.is_recording:
            previous, checkpoints = self._beginning[0], (*self._beginning[1][-100:], *checkpoints)
        self._forget(MAX_KEPT)
        self._beginning, self.is_recording = (previous or 0, checkpoints), True
        # The job's next container has to know its files.
        self._has_changes = any(node.is_own for node in self.used)
        self._entries = [self.knowledge_of(node) for node in self.used if node.facts]
        self._entries += [*(("habit", each) for each in self.tree.habits), ("begun",)]
        self._pulse()

    def end(self) -> None:
        self.flush()
        if self.writer:
            self.writer.write([("end",)], self.heard_until, self.now())
            self.writer.close()
            self.writer = None

    def bound_memory(self) -> None:
        """Raises OSError past a limit."""
        held = len(self.used) + len(self.tree.removed) + len(self.tree.contents)
        if not self.is_recording and held > 3 * MAX_KEPT:
            self._forget(MAX_KEPT)
        if held > _MAX_NAMES or (self.writer and self.writer.size > _MAX_JOURNAL):
            raise OSError("the job has changed too many files since its last checkpoint")

    def knowledge_of(self, node: Node) -> Entry:
        return "known", node.path, node.inode, node.facts, node.link, node.is_own

    def use(self, node: Node, *, is_stale: bool = True) -> None:
        for each in node.parent or node, node:
            self.used.pop(each, None)
            self.used[each] = None
        if is_stale:
            self.stale[node] = None

    def path_of(self, inode: int) -> str | None:
        """Another name of a file that is open under one that it has lost."""
        return next((node.path for node in self.used if node.inode == inode and node.is_there), None)

    def note_read(self, path: str) -> None:
        self.read[path] = None
        if len(self.read) > MAX_KEPT:
            self.read = dict.fromkeys(list(self.read)[MAX_KEPT // 2 :])

    def directory(self, path: str, expected: bytes = b"") -> Node:
        """Watch it, and those above it. The path may stand for another than the `expected` one by now."""
        node = self.tree.reach(path)
        if node not in self.handles and len(self.handles) < _MAX_DIRECTORIES:
            if path:
                self.directory(parent_of(path))
            with unless_gone(), contextlib.suppress(PermissionError):
                with self.volume.opened(path, os.O_DIRECTORY) as fd:
                    handle, found = self.names.watch(fd), os.fstat(fd)
                is_anothers = (other := self.directories.get(handle, node)) is not node and other.is_there
                if expected in (b"", handle) and not is_anothers:
                    self.directories[handle], self.handles[node] = node, handle
                    node.is_directory, node.facts, node.inode = (
                        True,
                        node.facts or Facts.of(found),
                        found.st_ino,
                    )
        return node

    def listing(self, node: Node) -> list[tuple[str, bool]] | None:
        """None if the directory is not where the tree has it, as after a rename that is yet to be heard."""
        with unless_gone(), contextlib.closing(self.volume.folder(node.path)) as directory:
            if node in self.handles and os.fstat(directory.fd).st_ino == node.inode:
                return directory.entries()
        return None

    def unwatch(self, node: Node) -> None:
        for each in node.walk():
            if self.directories.get(handle := self.handles.pop(each, b"")) is each:
                del self.directories[handle]

    def learn(self, path: str, *, link: bool = True, is_stopped: bool = False) -> Node | None:
        """Note what is at `path` now. A link keeps a file through its removal."""
        node, found = self.tree.find(path), self.volume.stat(path)
        if node and (not found or node.inode not in (0, found.st_ino)):
            if not is_stopped:
                # The job may have moved it, and that event is still to come.
                self.doubted[node] = None
                return None
            if found and node.is_directory and stat.S_ISDIR(found.st_mode):
                # A restore makes a directory anew, with the same files in it.
                self.unwatch(node)
            # The inode of any other new name was looked up late, and may be its successor's.
            elif not found or node.home or node.is_born or node.link:
                self.log("lost", path)
        if not found:
            return None
        self.directory(path if stat.S_ISDIR(found.st_mode) else parent_of(path))
        node = self.tree.reach(path)
        name = node.link or (
            self.link(path, found.st_ino) if link and not stat.S_ISDIR(found.st_mode) else ""
        )
        self.log("known", path, found.st_ino, Facts.of(found), name, node.is_own)
        if node not in self.used:
            self.use(node, is_stale=False)
        return node

    def link(self, path: str, inode: int) -> str:
        """The file's name in the record, or nothing if it cannot be linked."""
        # Named by its inode, so that no file gets two. An earlier name may have a copy by now.
        for name in (f"{inode}-{number}" for number in range(100) if inode not in self.links):
            if not (found := self.record.folder.stat(f"{FILES}/{name}")):
                with contextlib.suppress(OSError):
                    self.volume.link(path, self.record.folder, f"{FILES}/{name}")
                if not (found := self.record.folder.stat(f"{FILES}/{name}")):
                    break
            if found.st_ino == inode:
                self.links[inode] = name
        return self.links.get(inode, "")

    def _forget(self, most: int) -> None:
        nodes = [node for node in self.used if node.is_there]
        for node in nodes[:-most]:
            if node.parent and not node.is_directory:
                del node.parent.children[node.name]
        self.used = dict.fromkeys(nodes[-most:])
        self.stale = {node: None for node in self.stale if node in self.used}
        self.doubted = {}
        for node in self.used:
            if node.link in self.tree.copied:
                node.link, self.stale[node] = "", None
        self.links = {node.inode: node.link for node in self.used if node.link}
        for node in [each for each in self.handles if not each.is_there]:
            self.unwatch(node)
        self.tree.forget_changes()
