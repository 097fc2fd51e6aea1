"""Turning the kernel's events about names into entries, for those that are the job's doing."""

from __future__ import annotations

import contextlib
import os
import re
import stat
import time
from collections.abc import Callable

from tardis.linux.descriptors import owned
from tardis.linux.file_systems import NFS_NAME
from tardis.undo import kernel
from tardis.undo.actors import Actors
from tardis.undo.kernel import ATTRIB, CLOSE_WRITE, CREATE, DELETE, ON_DIRECTORY, OVERFLOW, RENAME
from tardis.undo.names import Event, Slot
from tardis.undo.opens import Opens
from tardis.undo.paths import below, join, parent_of
from tardis.undo.tracker import Tracker
from tardis.undo.tree import TreeItem, habit

_RECENT, _MAX_RECENT = 2.0, 10_000
_UNKNOWN_ATTRIBUTES = "the job changed its mode, owner or times, which were not known"


class NameChanges:
    def __init__(self, tracker: Tracker, actors: Actors, opens: Opens) -> None:
        self._tracker, self._tree, self._actors, self._opens = tracker, tracker.tree, actors, opens
        # No other container of this node can write to the volume. This matters only with inotify.
        self.is_alone = True
        # Files that others have just made, and so are not new when the job opens them.
        self.theirs: dict[str, None] = {}
        self.on_close: Callable[[TreeItem], None] = lambda _: None
        self._outside: set[bytes] = set()
        # Where each directory was that this batch renames or removes.
        self._was_at: dict[bytes, Slot] = {}
        # The names that files have left in this batch.
        self._left: set[tuple[bytes, Slot | None]] = set()
        # The kernel merges a removal into the event that made the name, ahead of what came in between.
        self._removed_later: dict[TreeItem, None] = {}
        # Names that were gone when their change of attributes was heard of: removed, or else renamed.
        self._vanished: set[str] = set()
        # A new directory is in use before it is watched. These have yet to be read, and those were just now.
        self._unread: dict[TreeItem, bytes] = {}
        self._adopted: dict[TreeItem, float] = {}

    def read(self, events: list[Event] | None = None) -> None:
        began, is_all, vanished = self._tracker.now(), events is None, self._vanished.copy()
        events = self._opens.changes() if events is None else events
        of_directories = (each for each in reversed(events) if each.mask & ON_DIRECTORY)
        leaving = (each for each in of_directories if each.mask & (RENAME | DELETE))
        self._was_at = {each.child: each.slot for each in leaving if each.child and each.slot}
        self._left.clear()
        for count, event in enumerate(events):
            if event.mask & OVERFLOW:
                raise OSError("the kernel dropped events")
            if event.pid != os.getpid():
                self._handle(event)
            if count % 1000 == 999:
                self._tracker.busy()
        while self._removed_later:
            if (item := self._removed_later.popitem()[0]).is_there:
                self._remove(item.path, item.is_directory)
        self._adopt()
        if is_all and not (self._unread or any(each.is_let_go for each in list(self._opens.waiting))):
            self._tracker.heard_until = began
            self._vanished -= vanished

    def read_up_to(self, path: str, is_directory: bool) -> None:
        """For an open. Its name may be in a directory that the job has made, and that has yet to be read."""
        self.read()
        item, names = self._tree.top, path.split("/") if path and self._unread else []
        for depth, name in enumerate(names, 1):
            if name not in item.children and item not in self._unread:
                return
            item = item.children.get(name) or self._make(
                join(item.path, name), is_directory or depth < len(names)
            )

    def is_being_opened(self, inode: int) -> bool:
        """An open that was let go early is followed by writes before its entry."""
        return any(each.found.st_ino == inode for each in list(self._opens.waiting))

    def forget(self) -> None:
        self._outside.clear()
        for item, at in list(self._adopted.items()):
            if time.monotonic() - at >= _RECENT and item not in self._unread:
                del self._adopted[item]
        if len(self.theirs) > _MAX_RECENT:
            self.theirs = dict.fromkeys(list(self.theirs)[-_MAX_RECENT // 2 :])

    def _handle(self, event: Event) -> None:
        is_jobs = None if event.pid is None else self._actors.is_jobs(event.pid)
        if not self._tracker.names.sees_all:
            event = event._replace(slot=self._if_watched(event.slot), to=self._if_watched(event.to))
        path, to = (self._path(slot, is_jobs is not False) for slot in (event.slot, event.to))
        if path is None and to is None:
            return
        if path and event.mask & DELETE:
            path = self._as_it_was_called(path)
        is_directory = bool(event.mask & ON_DIRECTORY)
        if event.mask & CLOSE_WRITE and path and is_jobs is not False and (closed := self._tree.find(path)):
            self.on_close(closed)
        if not event.mask & (CREATE | DELETE | RENAME | ATTRIB):
            return
        if event.pid is None:
            is_jobs = self._guess(event, path, to)
        if is_jobs is False:
            self._others(event, path, to)
        elif event.mask & CREATE and is_jobs is None and not is_directory:
            pass  # If it is the job's, its open says so.
        elif is_jobs is None:
            self._tracker.broken(path or to, "it was changed, and the kernel does not say by whom")
        elif event.mask & RENAME:
            self._rename(event, path, to)
        elif path is not None:
            known = self._tree.find(path)
            is_replaced = event.mask & CREATE and event.mask & DELETE and known and known.home
            # The kernel merges all that happens to one name of one file.
            if event.mask & ATTRIB and (is_replaced or not event.mask & CREATE):
                self._attributes(path)
            if is_replaced or event.mask & (CREATE | DELETE) == DELETE:
                self._remove(path, is_directory)
            if event.mask & CREATE:
                self._removed_later.pop(made := self._make(path, is_directory, event.child), None)
                if event.mask & ATTRIB:
                    self._attributes(path)
                if event.mask & DELETE and not is_replaced:
                    self._removed_later[made] = None

    def _if_watched(self, slot: Slot | None) -> Slot | None:
        """A directory can have a mark and no place in the tree. It need not have left the volume."""
        item = slot and self._tracker.directories.get(slot[0])
        return slot if item and item.is_there else None

    def _as_it_was_called(self, path: str) -> str:
        """NFS renames a file that is in use, even by a `stat`, and its removal is told under that name.

        The name's first 16 digits are the inode.
        """
        directory, _, name = path.rpartition("/")
        if not (re.fullmatch(NFS_NAME, name) and (parent := self._tree.find(directory))):
            return path
        known = [each.path for each in parent.children.values() if each.inode == int(name[4:20], 16)]
        return known[0] if len(known) == 1 else path

    def _guess(self, event: Event, path: str | None, to: str | None) -> bool | None:
        """inotify names nobody. A job that has the volume to itself on this node changes its own files."""
        item = None if path is None else self._tree.find(path)
        is_fresh = path is None or self._tree.find(parent_of(path)) in self._adopted
        if event.mask & ATTRIB and not (item and item.is_own):
            return False
        # A plain file that the job has not opened is not of its making.
        is_unopened = event.mask & CREATE or (to and item and not item.home and not item.is_born)
        if is_unopened and not event.mask & ON_DIRECTORY:
            found = self._tracker.volume.stat(to or path or "")
            if found and stat.S_ISREG(found.st_mode) and found.st_nlink == 1 and not (item and item.link):
                return None
        elif not (event.mask & CREATE or item or is_fresh or path in self._tracker.read):
            return None
        return self.is_alone or None

    def _others(self, event: Event, path: str | None, to: str | None) -> None:
        if not event.mask & (CREATE | DELETE | RENAME):
            return
        for name in filter(None, (path, to)):
            self._tracker.read.pop(name, None)
            item, found = self._tree.find(name), None
            if item and event.mask & CREATE:
                # The job may have opened it before the event came.
                found = self._tracker.volume.stat(name)
            if item and not (found and found.st_ino == item.inode and item.home):
                self._tracker.unwatch(item)
                self._tracker.log("lost", name)
        verbs = [("remove", path)] * bool(event.mask & (DELETE | RENAME)) + [("move", to)]
        if event.mask & CREATE and path:
            verbs.append(("mkdir" if event.mask & ON_DIRECTORY else "create", path))
            self.theirs[path] = None
        for verb, where in verbs:
            texts = [habit("others", verb, where, by_name=each) for each in (True, False)] if where else []
            for text in texts:
                if text not in self._tree.habits:
                    self._tracker.log("habit", text)

    def _make(self, path: str, is_directory: bool, handle: bytes = b"") -> TreeItem:
        tracker = self._tracker
        if not ((known := self._tree.find(path)) and known.is_born):
            tracker.log("made", path, is_directory, self._inode(path), False)
        tracker.use(item := self._tree.reach(path))
        if is_directory and tracker.names.sees_all:
            tracker.directories[handle] = item
            tracker.directory(path, handle)
        elif is_directory:
            self._unread[item] = handle
        return item

    def _inode(self, path: str) -> int:
        found = None if parent_of(path) in self._opens.locked() else self._tracker.volume.stat(path)
        return found.st_ino if found else 0

    def _remove(self, path: str, is_directory: bool) -> None:
        item = self._before_change(path, is_directory)
        self._tracker.log("removed", path, is_directory)
        self._vanished.discard(path)
        self._tracker.unwatch(item)
        self._tracker.used.pop(item, None)

    def _attributes(self, path: str) -> None:
        tracker = self._tracker
        if item := self._tree.find(path):
            tracker.use(item)
            if item.has_attributes_changed:
                return
        if item and not item.home:
            # It may be a new name for an old file.
            if not item.is_born and item.inode in tracker.links:
                tracker.log("attributes", path)
                tracker.stale |= {each: None for each in tracker.used if each.inode == item.inode}
        elif item and item.facts:
            tracker.log(*tracker.knowledge_of(item))
            tracker.log("attributes", path)
        elif tracker.volume.stat(path):
            tracker.broken(path, _UNKNOWN_ATTRIBUTES)
            tracker.use(self._tree.reach(path))
        elif (parent := self._tree.find(parent_of(path))) and parent.home:
            self._vanished.add(path)

    def _rename(self, event: Event, path: str | None, to: str | None) -> None:
        tracker, is_directory = self._tracker, bool(event.mask & ON_DIRECTORY)
        if event.to and (event.child, event.to) in self._left:
            # If it was renamed the same way once more, the kernel has merged that into the first event.
            tracker.broken(to or path, "the job renamed it back and forth faster than can be followed")
        if event.child:
            self._left.add((event.child, event.slot))
        if path is None:
            assert to is not None
            if not (event.slot or self._unread or self._adopted):
                tracker.broken(to, "the job moved it there from a directory that was not watched")
            if self._tree.find(to):
                self._remove(to, is_directory)
            self._make(to, is_directory, event.child)
            return
        for each in (each for each in self._vanished if below(each, path) is not None):
            tracker.broken(each, _UNKNOWN_ATTRIBUTES)
        item = self._before_change(path, is_directory)
        if not event.to and (to := self._whereabouts(item)) is None:
            tracker.broken(path, "the job moved it to a directory that was not watched")
        if to is None:
            self._remove(path, is_directory)
            return
        if self._tree.find(to) or to in tracker.read:
            tracker.unwatch(self._before_change(to, is_directory, is_certain=False))
        tracker.log("moved", path, to, is_directory, item.inode or self._inode(to))
        tracker.use(item)
        if not event.to and item.home and item.facts:
            # Its new directory was not watched yet, so a change of its mode there has gone unheard.
            self._attributes(to)
        if is_directory:
            inner = [each for each in tracker.read if each.startswith(f"{path}/")]
            tracker.read |= {to + each[len(path) :]: tracker.read.pop(each) for each in inner}
        if is_directory and tracker.names.sees_all:
            tracker.directories[event.child] = item
        elif is_directory and not event.to:
            tracker.unwatch(item)
        if is_directory:
            tracker.directory(to, event.child)

    def _before_change(self, path: str, is_directory: bool, *, is_certain: bool = True) -> TreeItem:
        """Have the journal know what it needs to put that name back."""
        tracker, parent = self._tracker, self._tree.reach(parent_of(path))
        tracker.read.pop(path, None)
        if not self._tree.find(path) and parent in self._adopted:
            tracker.log("made", path, is_directory, 0, False)
            if is_directory:
                self._unread[self._tree.reach(path)] = b""
        elif not self._tree.find(path) and not is_certain:
            tracker.log("removed", path, is_directory)
            return TreeItem(parent, "")
        if (item := self._tree.reach(path)).home and item.is_directory and item.facts:
            tracker.log(*tracker.knowledge_of(item))
        tracker.use(parent, is_stale=False)
        return item

    def _whereabouts(self, item: TreeItem) -> str | None:
        """It may have gone to a directory that was too new to be watched."""
        self._adopt()
        for child in (child for each in self._adopted if each.is_there for child in each.children.values()):
            is_same = child.inode == item.inode if item.inode else child.name == item.name
            if is_same and child is not item and not child.home:
                return child.path
        return None

    def _adopt(self) -> None:
        """What is in a directory moments after the job has made it is the job's."""
        tracker, later = self._tracker, {}
        while self._unread:
            if not (item := next(iter(self._unread))).is_there:
                del self._unread[item]
                continue
            handle, since = self._unread.pop(item), self._adopted.setdefault(item, time.monotonic())
            tracker.directory(item.path, handle)
            if item.path in self._opens.locked():
                later[item] = handle
            elif (found := tracker.listing(item)) is not None:
                for name, is_directory in found:
                    if name not in item.children:
                        self._make(join(item.path, name), is_directory)
            elif time.monotonic() - since < _RECENT:
                later[item] = handle
            elif tracker.volume.stat(item.path):
                tracker.broken(item.path, "the job made it, and it could not be watched")
        self._unread = later

    def _path(self, slot: Slot | None, is_wanted: bool) -> str | None:
        return self._name_in(self._directory(slot[0], is_wanted), slot[1]) if slot else None

    def _name_in(self, item: TreeItem | None, name: str) -> str | None:
        if not (item and item.is_there):
            return None
        path = item.path if name == "." else join(item.path, name)
        return None if self._tracker.is_excluded(path) else path

    def _directory(self, handle: bytes, is_wanted: bool) -> TreeItem | None:
        """Anybody on the file system may have removed a tree that is too deep for recursion."""
        tracker, gone = self._tracker, []
        while self._is_unknown(handle) and (slot := self._was_at.pop(handle, None)):
            gone.append((handle, slot[1]))
            handle = slot[0]
        item = tracker.directories.get(handle)
        if self._is_unknown(handle):
            item = self._learn(handle, self._look_up(handle), is_wanted)
        for handle, name in reversed(gone):
            item = self._learn(handle, self._name_in(item, name), is_wanted)
        return item

    def _is_unknown(self, handle: bytes) -> bool:
        tracker = self._tracker
        return tracker.names.sees_all and not tracker.directories.get(handle) and handle not in self._outside

    def _look_up(self, handle: bytes) -> str | None:
        tracker, path = self._tracker, None
        with contextlib.suppress(OSError), owned(kernel.open_handle(tracker.volume.fd, handle)) as fd:
            found = os.readlink(f"/proc/self/fd/{fd}")
            if (path := below(found, str(tracker.place.root).rstrip("/"))) is None:
                tracker.names.ignore(fd)
        return path

    def _learn(self, handle: bytes, path: str | None, is_wanted: bool) -> TreeItem | None:
        if path is None:
            self._outside.add(handle)
        if path is None or not is_wanted:
            return None
        self._tracker.directories[handle] = item = self._tracker.directory(path.lstrip("/"), handle)
        return item
