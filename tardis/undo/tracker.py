"""The watcher's knowledge of one volume, and the journal that it writes it to."""

from __future__ import annotations

import contextlib
import os
import stat
import time
from collections.abc import Callable, Sequence

from tardis.undo import names
from tardis.undo.folder import Folder, unless_gone
from tardis.undo.journal import FILES, HEARTBEAT, Entry, JournalWriter, UndoRecord
from tardis.undo.paths import parent_of
from tardis.undo.place import Site
from tardis.undo.tree import CHANGES, Attributes, ItemTree, TreeItem

# So many of the names that the job has used last are kept through a checkpoint, each file with a link.
MAX_KEPT = 20_000
_MAX_DIRECTORIES, _MAX_NAMES, _MAX_JOURNAL = 100_000, 500_000, 256 << 20


class Tracker:
    def __init__(self, place: Site, pulse: Callable[[], None]) -> None:
        self.place, self.record, self.tree = place, UndoRecord(place), ItemTree()
        self.volume, self._pulse = Folder.of(place.root), pulse
        self.names = names.listen(self.volume, is_remote=place.is_remote, is_file=place.volume.is_file)
        self.directories: dict[bytes, TreeItem] = {}
        self.handles: dict[TreeItem, bytes] = {}
        # Oldest first: the names that the job has changed or may remove, and the files that it has read.
        self.used: dict[TreeItem, None] = {}
        self.read: dict[str, None] = {}
        # Those whose facts or link are out of date.
        self.stale: dict[TreeItem, None] = {}
        self.doubted: dict[TreeItem, None] = {}
        self.links: dict[int, str] = {}
        # When the events were last read, by the file system's clock.
        self.heard_until = self.now()
        self.got_on_at = time.monotonic()
        # Until its first checkpoint the job has nothing to go back to, and nothing is written.
        self.is_recording = False
        self.writer: JournalWriter | None = None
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

    def broken(self, path: str | None, why: str) -> None:
        """There is no exact undo of `path`. None stands for the whole volume."""
        self.log("broken", path or "", why)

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
        self._has_changes = any(item.is_own for item in self.used)
        self._entries = [self.knowledge_of(item) for item in self.used if item.facts]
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

    def knowledge_of(self, item: TreeItem) -> Entry:
        return "known", item.path, item.inode, item.facts, item.link, item.is_own

    def use(self, item: TreeItem, *, is_stale: bool = True) -> None:
        for each in item.parent or item, item:
            self.used.pop(each, None)
            self.used[each] = None
        if is_stale:
            self.stale[item] = None

    def path_of(self, inode: int) -> str | None:
        """Another name of a file that is open under one that it has lost."""
        return next((item.path for item in self.used if item.inode == inode and item.is_there), None)

    def note_read(self, path: str) -> None:
        self.read[path] = None
        if len(self.read) > MAX_KEPT:
            self.read = dict.fromkeys(list(self.read)[MAX_KEPT // 2 :])

    def directory(self, path: str, expected: bytes = b"") -> TreeItem:
        """Watch it, and those above it. The path may stand for another than the `expected` one by now."""
        item = self.tree.reach(path)
        if item not in self.handles and len(self.handles) < _MAX_DIRECTORIES:
            if path:
                self.directory(parent_of(path))
            with unless_gone(), contextlib.suppress(PermissionError):
                with self.volume.opened(path, os.O_DIRECTORY) as fd:
                    handle, found = self.names.watch(fd), os.fstat(fd)
                is_anothers = (other := self.directories.get(handle, item)) is not item and other.is_there
                if expected in (b"", handle) and not is_anothers:
                    self.directories[handle], self.handles[item] = item, handle
                    item.is_directory, item.inode = True, found.st_ino
                    item.facts = item.facts or Attributes.of(found)
        return item

    def listing(self, item: TreeItem) -> list[tuple[str, bool]] | None:
        """None if the directory is not where the tree has it, as after a rename that is yet to be heard."""
        with unless_gone(), contextlib.closing(self.volume.folder(item.path)) as directory:
            if item in self.handles and os.fstat(directory.fd).st_ino == item.inode:
                return directory.entries()
        return None

    def unwatch(self, item: TreeItem) -> None:
        for each in item.walk():
            if self.directories.get(handle := self.handles.pop(each, b"")) is each:
                del self.directories[handle]

    def learn(self, path: str, *, link: bool = True, is_stopped: bool = False) -> None:
        """Note what is at `path` now. A link keeps a file through its removal."""
        item, found = self.tree.find(path), self.volume.stat(path)
        if item and (not found or item.inode not in (0, found.st_ino)):
            if not is_stopped:
                # The job may have moved it, and that event is still to come.
                self.doubted[item] = None
                return
            if found and item.is_directory and stat.S_ISDIR(found.st_mode):
                # A restore makes a directory anew, with the same files in it.
                self.unwatch(item)
            # The inode of any other new name was looked up late, and may be its successor's.
            elif not found or item.home or item.is_born or item.link:
                self.log("lost", path)
        if not found:
            return
        self.directory(path if stat.S_ISDIR(found.st_mode) else parent_of(path))
        item = self.tree.reach(path)
        wants_link = link and not stat.S_ISDIR(found.st_mode)
        name = item.link or (self.link(path, found.st_ino) if wants_link else "")
        self.log("known", path, found.st_ino, Attributes.of(found), name, item.is_own)
        if item not in self.used:
            self.use(item, is_stale=False)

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
        items = [item for item in self.used if item.is_there]
        for item in items[:-most]:
            if item.parent and not item.is_directory:
                del item.parent.children[item.name]
        self.used = dict.fromkeys(items[-most:])
        self.stale = {item: None for item in self.stale if item in self.used}
        self.doubted = {}
        for item in self.used:
            if item.link in self.tree.copied:
                item.link, self.stale[item] = "", None
        self.links = {item.inode: item.link for item in self.used if item.link}
        for item in [each for each in self.handles if not each.is_there]:
            self.unwatch(item)
        self.tree.forget_changes()
