"""The watcher's part in a checkpoint and in a restore. Long work goes in steps, between the job's opens."""

from __future__ import annotations

import contextlib
import os
import stat
import time
from collections.abc import Callable, Iterator

from tardis.linux.process import Deadline
from tardis.undo import holdings, pages, steps
from tardis.undo.contents import ContentChanges
from tardis.undo.holdings import Held
from tardis.undo.journal import FILES, UNDONE, Journal
from tardis.undo.paths import join
from tardis.undo.rewind import is_still
from tardis.undo.tracker import MAX_KEPT, Tracker
from tardis.undo.tree import SHARED, habit

_MAX_CONSUMED, _SAMPLE = MAX_KEPT // 2, 20
# On a network file system, so many directories near the top are watched before the job has used them.
_NEARBY, _NEARBY_NAMES = 200, 5000
# For how long a restore waits for links that can also be made while the job runs.
_HEAD_START = 2
Steps = Iterator[None]


class Checkpoints:
    def __init__(
        self, tracker: Tracker, contents: ContentChanges, init: int, in_volume: Callable[[str], str | None]
    ) -> None:
        self._tracker, self._tree, self._contents = tracker, tracker.tree, contents
        self._init, self._in_volume = init, in_volume
        self._crowded: list[str] = []
        # Files that the job holds open and that others append to, by inode.
        self._shared: dict[int, str] = {}
        self._can_reflink: bool | None = None

    def start_afresh(self, *, has_lapsed: bool) -> None:
        """A checkpoint that is set aside can still be recovered, so a record that is there goes on."""
        tracker = self._tracker
        steps.roll_back(tracker.record, tracker.busy)
        if last := next(tracker.record.chain(), None):
            self._load(last, len(last.entries))
        if last or has_lapsed:
            tracker.begin((), last and last.number)
        if has_lapsed:
            tracker.broken("", "its watcher ended")
        elif last and not (last.is_closed or is_still(last)):
            tracker.broken("", "a run that did not come from the checkpoint has used the volume")
            # That is no risk to this run.
            self._tree.obstacles.clear()

    def carry_on(self, checkpoint: str) -> None:
        """The volume has been wound back. Once this journal is written, that is for good."""
        tracker = self._tracker
        found = next((each for each in tracker.record.chain() if checkpoint in each.header.checkpoints), None)
        if found:
            self._load(found, found.entries.index(["begun"]))
        tracker.begin(found.header.checkpoints if found else (checkpoint,), found and found.header.previous)
        tracker.log("committed", checkpoint)
        deadline = Deadline(_HEAD_START)
        for _ in self.refreshing(is_stopped=True):
            if not deadline.left:
                break
        self._keep_held(in_a_hurry=False, is_restored=True)

    def _load(self, journal: Journal, count: int) -> None:
        for entry in journal.entries[:count]:
            self._tree.apply(entry)
        for item in self._tree.top.walk():
            self._tracker.use(item)
        # Those without a link come first.
        self._tracker.stale = dict.fromkeys(sorted(self._tracker.stale, key=lambda item: not item.link))

    def look_around(self) -> Steps:
        """A rename can lead to a directory that the job has never opened."""
        if self._tracker.names.sees_all or self._tracker.place.volume.is_file:
            return
        waiting, left = [""], _NEARBY_NAMES
        for path in waiting:
            self._tracker.directory(path)
            with contextlib.suppress(OSError):
                found = self._tracker.volume.entries(path, min(left, _NEARBY_NAMES // 5))
                inner = (join(path, name) for name, is_directory in found if is_directory)
                waiting += [each for each in inner if not self._tracker.is_excluded(each)]
                del waiting[_NEARBY:]
                left -= len(found)
            yield

    def refreshing(self, *, link: bool = True, is_stopped: bool = False) -> Steps:
        tracker = self._tracker
        for _ in range(min(len(tracker.stale), MAX_KEPT)):
            if tracker.stale and (item := tracker.stale.popitem()[0]).is_there:
                tracker.learn(item.path, link=link, is_stopped=is_stopped)
            yield

    def preparing(self) -> Steps:
        """Link what the job may remove before its next checkpoint."""
        tracker, self._crowded = self._tracker, []
        for item in [each for each in tracker.used if each.is_directory]:
            path = item.path
            if item.is_there and habit("job", "consume", join(path, "x"), by_name=False) in self._tree.habits:
                found = tracker.volume.entries(path, _MAX_CONSUMED + 1)
                self._crowded += [path] * (len(found) > _MAX_CONSUMED)
                for name, _ in found:
                    if name not in item.children and not tracker.is_excluded(join(path, name)):
                        tracker.learn(join(path, name))
                        yield
            yield
        for path in reversed(list(tracker.read)):
            if self._contents.wants_read(path):
                self._contents.link_read(path)
            yield
        yield from self.refreshing()
        self.free_deleted()

    def free_deleted(self) -> None:
        """CRIU saves an open file that the job has removed only if it has no name left."""
        for held, found in self._held():
            if held.path is None and found.st_nlink - held.false_names == 1:
                self._contents.unlink(found.st_ino)

    def risks(self) -> list[tuple[str, str]]:
        """Paths, each with why the job's writes to it could not be undone."""
        self.free_deleted()
        large = [*self._contents.too_large]
        for held, found in self._held():
            is_stream = held.flags & os.O_APPEND or (not self._reads(held) and held.position == found.st_size)
            is_in_place = held.flags & os.O_ACCMODE and not is_stream
            if is_in_place and not (pages.can_copy(found, self._tracker.volume.fd) or self._has_reflinks()):
                large.append(held.path or "")
        # The job runs, so a position may be behind only for as long as a write takes.
        if behind := self._behind():
            time.sleep(0.1)
            behind = {inode: each for inode, each in self._behind().items() if behind.get(inode) == each}
        appended = {path for path, _ in behind.values()} | {*self._shared.values()}
        shared = {path for path, why in self._tree.obstacles.items() if why == SHARED}
        return [
            *((path, "others write to it too") for path in sorted(shared | appended)),
            *((path, "it is rewritten in place, and too large to copy") for path in large),
            *((path, "the job removes files from it, and it has too many to link") for path in self._crowded),
        ]

    def _behind(self) -> dict[int, tuple[str, int]]:
        """Files that have grown past the job's last append to them, which another node's writes cause."""
        writable: dict[int, list[tuple[Held, os.stat_result]]] = {}
        for held, found in self._held():
            if held.flags & os.O_ACCMODE:
                writable.setdefault(found.st_ino, []).append((held, found))
        self._shared = {inode: path for inode, path in self._shared.items() if inode in writable}
        behind = {}
        for inode, uses in writable.items():
            (held, found), last = uses[0], max(each.position or 0 for each, _ in uses)
            appends = all(each.flags & os.O_APPEND and not self._reads(each) for each, _ in uses)
            if held.path and appends and 0 < last < found.st_size and self._contents.opens[inode] <= 1:
                behind[inode] = held.path, last
        return behind if self._tracker.place.is_remote else {}

    def mark(self, checkpoint: str, *, ends: bool) -> list[str]:
        """The job is stopped. Returns some of the files that it has made or changed."""
        self._tracker.stale |= self._tracker.doubted
        for _ in self.refreshing(link=not ends, is_stopped=True):
            self._tracker.busy()
        self._shared |= {inode: path for inode, (path, _) in self._behind().items()}
        for path in self._shared.values():
            self._tracker.broken(path, SHARED)
        self._tracker.begin((checkpoint,))
        self._contents.forget()
        self._keep_held(in_a_hurry=ends)
        own = (item for item in reversed(self._tracker.used) if item.is_own and not item.is_directory)
        return [item.path for item, _ in zip(own, range(_SAMPLE), strict=False)]

    def pruning(self, kept: int, max_age: float | None) -> Steps:
        """Remove all that neither the current checkpoint needs, nor the `kept` ones before it."""
        tracker, record = self._tracker, self._tracker.record
        if not tracker.writer:
            return
        folder, newest = record.folder, tracker.writer.number
        present, needed, numbers, committed = folder.names(FILES), set[object](), set[int](), set[str]()
        for journal in record.chain():
            numbers.add(journal.number)
            for entry in journal.entries:
                needed.update({"known": entry[4:5], "content": entry[2:5:2]}.get(entry[0], ()))
                committed.update(entry[1:] if entry[0] == "committed" else ())
            yield
            if len(committed) > kept:
                break
        for number in record.numbers():
            if number < newest and number not in numbers:
                record.drop(number)
        for name in folder.names():
            if name.startswith(UNDONE):
                yield from folder.removing(name)
        needed |= self._contents.copies_in_use()
        for name in present:
            # The job runs meanwhile, and may come to need a link again.
            if not tracker.writer or tracker.writer.number != newest:
                return
            inode = name.partition("-")[0]
            if name not in needed and not (inode.isdigit() and tracker.links.get(int(inode)) == name):
                folder.remove(f"{FILES}/{name}")
            yield
        yield from self._noticing_removals()
        yield from record.removing_neighbours(time.time() - max_age) if max_age else ()

    def _noticing_removals(self) -> Steps:
        """A link must not keep for ever what another node has removed."""
        tracker = self._tracker
        for item in list(tracker.used) if tracker.place.is_remote else ():
            found = item.link and tracker.record.folder.stat(f"{FILES}/{item.link}")
            if found and found.st_nlink == 1 and item.is_there:
                tracker.stale[item] = None
            yield

    def _keep_held(self, *, in_a_hurry: bool, is_restored: bool = False) -> None:
        tracker = self._tracker
        for held, found in self._held():
            # Until the job runs, CRIU has a name of its own for each deleted file that it has brought back.
            false_names = held.false_names + (is_restored and held.path is None)
            if held.flags & os.O_ACCMODE and found.st_nlink > false_names:
                self._contents.holding(held, found, in_a_hurry=in_a_hurry)
                if found.st_ino in self._shared:
                    self._tracker.broken(self._shared[found.st_ino], SHARED)
            elif held.path is not None:
                tracker.note_read(held.path)
                if not in_a_hurry and self._contents.wants_read(held.path):
                    self._contents.link_read(held.path)

    def _held(self) -> Iterator[tuple[Held, os.stat_result]]:
        """The regular files. The directories that it comes across are watched from now on."""
        device = os.fstat(self._tracker.volume.fd).st_dev
        for held in holdings.held(self._init, self._in_volume):
            try:
                found = os.stat(held.link)
            except OSError:
                continue
            if found.st_dev != device or (held.path and self._tracker.is_excluded(held.path)):
                continue
            if held.path is not None:
                is_directory = stat.S_ISDIR(found.st_mode)
                self._tracker.directory(held.path if is_directory else held.path.rpartition("/")[0])
            if stat.S_ISREG(found.st_mode):
                yield held, found

    @staticmethod
    def _reads(held: Held) -> bool:
        return held.flags & os.O_ACCMODE != os.O_WRONLY

    def _has_reflinks(self) -> bool:
        if self._can_reflink is None:
            folder, flags = self._tracker.record.folder, os.O_RDWR | os.O_CREAT
            with folder.opened(f"{FILES}/one", flags) as one, folder.opened(f"{FILES}/other", flags) as other:
                self._can_reflink = pages.reflink(one, other)
        return self._can_reflink
