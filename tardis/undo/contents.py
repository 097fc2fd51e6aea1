"""Keeping the content of the files that a job opens, before it can change them."""

from __future__ import annotations

import os
from collections import Counter

from tardis.undo import pages
from tardis.undo.actors import Actors
from tardis.undo.changes import NameChanges
from tardis.undo.holdings import Held
from tardis.undo.journal import FILES
from tardis.undo.opens import Open
from tardis.undo.paths import join, parent_of
from tardis.undo.tracker import Tracker
from tardis.undo.tree import Attributes, TreeItem, habit

_EXTENTS = "", "size", "ends", "nothing", "whole"
_JUST_MADE = 5
# So many of the files that a job only reads get a link in each directory that it changes.
_MAX_READ = 64


class ContentChanges:
    def __init__(self, tracker: Tracker, changes: NameChanges, actors: Actors) -> None:
        self._tracker, self._tree, self._changes, self._actors = tracker, tracker.tree, changes, actors
        # The last copy of each file that the job has not written to since.
        self._copies: dict[int, tuple[Attributes, str]] = {}
        self.opens = Counter[int]()
        self.forget()

    def forget(self) -> None:
        """A new journal begins."""
        self._held_opens = self.opens
        self._extents: dict[int, str] = {}
        self._linked_reads = Counter[str]()
        # For each file: the job's opens for writing, those that it has yet to close, and its size after that.
        self.opens, self._writers = Counter[int](), Counter[int]()
        self._closed_at: dict[int, int] = {}
        self._appended: set[int] = set()
        self.too_large: list[str] = []
        self.has_written = False

    def copies_in_use(self) -> set[str]:
        self._copies = {inode: each for inode, each in self._copies.items() if inode in self._extents}
        return {name for _, name in self._copies.values()}

    def opening_to_write(self, path: str | None, found: os.stat_result, flags: int) -> None:
        tracker = self._tracker
        self.read_writes()
        item = None if path is None else self._node(path, found, flags)
        size = self._closed_at.pop(found.st_ino, found.st_size)
        if flags & os.O_APPEND:
            self._appended.add(found.st_ino)
        if item and size < found.st_size:
            tracker.log("changed", path)
        if flags & os.O_ACCMODE:
            self.opens[found.st_ino] += 1
            self._writers[found.st_ino] += 1
        if flags & (os.O_ACCMODE | os.O_TRUNC) and not (item and item.is_born):
            self._keep(path, found, "size" if flags & (os.O_APPEND | os.O_TRUNC) == os.O_APPEND else "whole")

    def closed(self, item: TreeItem) -> None:
        """No event tells of another node's write. But a file that the job has closed must keep its size."""
        is_last = self._writers[item.inode] == 1 and item.inode in self._appended
        if is_last and (found := self._tracker.volume.stat(item.path)) and found.st_ino == item.inode:
            self._closed_at[item.inode] = found.st_size
        self._writers[item.inode] -= bool(self._writers[item.inode])

    def holding(self, held: Held, found: os.stat_result, *, in_a_hurry: bool) -> None:
        """The job is stopped, and can write to this file once it goes on."""
        is_stream = held.flags & os.O_ACCMODE == os.O_WRONLY and held.position == found.st_size
        extent = "ends" if is_stream and found.st_size > pages.SMALL else "whole"
        if held.position is None:
            # A write through a mapping makes no event, and on tmpfs changes no time.
            self._copies.pop(found.st_ino, None)
        elif held.flags & os.O_APPEND:
            extent = "size"
        if held.is_leased or (extent == "whole" and in_a_hurry and found.st_size > pages.SMALL):
            extent = "nothing"
        self._writers[found.st_ino] += 1
        self.opens[found.st_ino] = self._held_opens.get(found.st_ino, 1)
        self._keep(held.path, found, extent)

    def wants_read(self, path: str) -> bool:
        """Whether the job may well remove or replace a file that it reads."""
        if self._tree.find(path):
            return False
        if habit("job", "consume", path, by_name=False) in self._tree.habits:
            return True
        is_changed = self._tree.find(directory := parent_of(path)) in self._tracker.used
        return is_changed and self._linked_reads[directory] < _MAX_READ

    def link_read(self, path: str) -> None:
        self._linked_reads[parent_of(path)] += 1
        self._tracker.learn(path)

    def opening_to_read(self, event: Open, path: str) -> None:
        tracker = self._tracker
        if self.wants_read(path) and self._actors.is_jobs(event.thread):
            self._changes.read_up_to(path, False)
            self.link_read(path)
        may_be_linked = event.found.st_nlink > 1 or event.found.st_ino in tracker.links
        if may_be_linked and tracker.record.is_open and event.is_compressing:
            self._changes.read_up_to(path, False)
            tracker.learn(path)
            self.unlink(event.found.st_ino)
        tracker.note_read(path)

    def unlink(self, inode: int) -> None:
        """Keep a copy in place of the link to a file."""
        tracker, folder = self._tracker, self._tracker.record.folder
        if name := tracker.links.pop(inode, ""):
            with folder.opened(link := f"{FILES}/{name}", os.O_RDONLY) as source:
                copy = self._copy(source, found := os.fstat(source), "whole", is_limited=False)
            if not copy:
                raise OSError("the volume has no room for a copy of a file that the job removes")
            with folder.opened(f"{FILES}/{copy}", os.O_RDONLY) as fd:
                Attributes.of(found).give_to(fd)
            tracker.log("copied", name)
            tracker.flush()
            folder.rename(f"{FILES}/{copy}", folder, link)
            self._extents.pop(inode, None)

    def read_writes(self) -> None:
        tracker = self._tracker
        for event in tracker.names.writes():
            directory = event.slot and tracker.directories.get(event.slot[0])
            if not (event.slot and directory and directory.is_there) or event.pid == os.getpid():
                continue
            item, path = directory.children.get(event.slot[1]), join(directory.path, event.slot[1])
            if not item or tracker.is_excluded(path):
                continue
            self._copies.pop(item.inode, None)
            tracker.stale[item] = None
            is_jobs = None if event.pid is None else self._actors.is_jobs(event.pid)
            self.has_written |= bool(is_jobs) or (is_jobs is None and bool(item.written_in))
            if is_jobs is False and item.written_in and path not in self._tree.obstacles:
                tracker.log("changed", path)
            elif is_jobs and item.home and not item.written_in and self._has_changed(item):
                tracker.broken(path, "the job changed it without opening it, as truncate(2) does")

    def _has_changed(self, item: TreeItem) -> bool:
        if self._changes.is_being_opened(item.inode):
            return False
        found = self._tracker.volume.stat(item.path)
        return bool(
            found and item.latest and found.st_ino == item.inode and found.st_size != item.latest.size
        )

    def _node(self, path: str, found: os.stat_result, flags: int) -> TreeItem:
        """The open is held after O_CREAT has made a file, and before O_TRUNC has emptied one."""
        tracker = self._tracker
        tracker.directory(parent_of(path))
        if (item := self._tree.find(path)) and item.home and item.inode not in (0, found.st_ino):
            tracker.log("lost", path)
            item = None
        is_empty = flags & os.O_CREAT and not found.st_size and found.st_nlink == 1
        # On a network file system the event for a new name can come after the one for its open.
        looks_new = not (tracker.names.sees_all or path in self._changes.theirs or path in tracker.read)
        looks_new &= tracker.now() - found.st_ctime < _JUST_MADE
        # NFS does both in one call if it has not looked the name up before.
        was_emptied = tracker.place.is_remote and flags & os.O_TRUNC and not found.st_size
        if is_empty and (not item.home if item else looks_new) and not (item and item.is_born):
            tracker.log("made", path, False, found.st_ino, True)
            # Its number may have been another file's.
            self._appended.discard(found.st_ino)
            for known in self.opens, self._writers, self._extents:
                known.pop(found.st_ino, None)
        elif item and item.is_born and item.inode != found.st_ino:
            tracker.log("lost", path)
        elif was_emptied and item and item.home and item.facts and item.facts.size and not item.written_in:
            tracker.broken(path, "the server emptied it before Tardis could copy it")
        tracker.use(item := self._tree.reach(path))
        item.inode = found.st_ino
        return item

    def _keep(self, path: str | None, found: os.stat_result, extent: str) -> None:
        tracker, path = self._tracker, self._tracker.path_of(found.st_ino) if path is None else path
        item = None if path is None else self._tree.find(path)
        extent = extent if found.st_size else "whole"
        if _EXTENTS.index(extent) <= _EXTENTS.index(self._extents.get(found.st_ino, "")):
            if item and not item.written_in:
                item.written_in, item.is_own = self._tree.journal, True
            return
        self._extents[found.st_ino] = extent
        facts, link, copy, sample = Attributes.of(found), "", "", ""
        if tracker.is_recording:
            link = tracker.links.get(found.st_ino, "") if path is None else tracker.link(path, found.st_ino)
            if not link:
                tracker.broken(path, "the job writes to a file that cannot be linked")
        if link and found.st_size and extent != "nothing":
            with tracker.record.folder.opened(f"{FILES}/{link}", os.O_RDONLY) as source:
                sample = pages.sample(source, extent, found.st_size)
                if extent != "size" and not (copy := self._reused_copy(source, found, extent)):
                    extent = "nothing"
                    self.too_large.append(path or "")
        tracker.log("content", path, link, facts, copy, extent, sample)
        if path is not None:
            tracker.use(item := self._tree.reach(path))
            item.inode = found.st_ino

    def _reused_copy(self, source: int, found: os.stat_result, extent: str) -> str:
        facts, name = self._copies.get(found.st_ino, (None, ""))
        if facts != Attributes.of(found):
            name = self._copy(source, found, extent)
            # A write within the same tick of the clock would not change the file's time.
            if name and extent == "whole" and self._tracker.now() - found.st_mtime > _JUST_MADE:
                self._copies[found.st_ino] = Attributes.of(found), name
        return name

    def _copy(self, source: int, found: os.stat_result, extent: str, *, is_limited: bool = True) -> str:
        """Its name in the record, or nothing if it would be too large."""
        folder, name = self._tracker.record.folder, os.urandom(8).hex()
        with folder.opened(f"{FILES}/{name}", os.O_WRONLY | os.O_CREAT | os.O_EXCL) as copy:
            is_made = extent == "whole" and pages.reflink(source, copy)
            if not is_made and (extent == "ends" or pages.can_copy(found, copy, is_limited=is_limited)):
                pages.copy(source, copy, pages.ranges(extent, found.st_size), self._tracker.busy)
                os.ftruncate(copy, found.st_size)
                is_made = True
            os.fsync(copy)
        if not is_made:
            folder.remove(f"{FILES}/{name}")
        return name if is_made else ""
