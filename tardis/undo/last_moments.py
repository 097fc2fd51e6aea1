"""What a job did just before it or its node died, and the watcher never heard of or wrote down.

An open waits for its entry, so only a `mkdir`, a rename, a removal or an empty file can be missing, and only
from a few seconds. A change of that time counts as the job's if the job is known to make such changes and
nobody else is. Where that does not settle it, there is no exact undo.
"""

from __future__ import annotations

import os
import stat
from collections.abc import Callable

from tardis.undo.folder import Folder
from tardis.undo.journal import FILES, HEARTBEAT, Journal, UndoRecord
from tardis.undo.paths import join, parent_of
from tardis.undo.tree import Attributes, ItemTree, TreeItem, habit

# For the coarse clock of a file's times, and for a watcher that was late.
_EARLIER, _LATER = 0.05, HEARTBEAT + 2
_UNCLEAR = "it changed as the job or its node died, and nothing says who changed it"


def end_of(journal: Journal) -> float:
    """The job changed nothing after this."""
    return journal.alive_at + (_EARLIER if journal.is_closed else _LATER)


class LastMoments:
    def __init__(
        self, tree: ItemTree, journal: Journal, volume: Folder, record: UndoRecord, pulse: Callable[[], None]
    ) -> None:
        self._tree, self._volume, self._pulse = tree, volume, pulse
        self._record, self._is_excluded = record.folder, record.place.is_excluded
        self._since, self._until = journal.complete_until - _EARLIER, end_of(journal)
        self._has_died = not journal.is_closed

    def add_cut_off_calls(self, slack: float) -> None:
        """A server carries out a call whose caller is killed meanwhile, and no event tells of it.

        The watcher has seen the job end, so whatever changed later is somebody else's.
        """
        self._since, self._until = self._since - HEARTBEAT, self._until + slack
        news, gone = self._differences()
        news = {path: found for path, found in news.items() if found.st_ctime <= self._until}
        for path, found in news.items():
            parent = self._tree.find(parent_of(path))
            is_empty = stat.S_ISREG(found.st_mode) and not found.st_size and found.st_nlink == 1
            is_jobs = parent and not parent.home and not self._is_habit("others", "create", path)
            if is_empty and is_jobs and not self._tree.find(path):
                self._tree.apply(("made", path, False, found.st_ino, False))
        moved = {found.st_ino for found in news.values()}
        self._add(news, [item for item in gone if item.inode in moved or self._went_in_time(item)])

    def _went_in_time(self, item: TreeItem) -> bool:
        link = item.link and self._record.stat(f"{FILES}/{item.link}")
        found = link or self._volume.stat(parent_of(item.path))
        return bool(found and self._since <= found.st_ctime <= self._until)

    def _differences(self) -> tuple[dict[str, os.stat_result], list[TreeItem]]:
        """Recent names that the tree lacks, and those of the tree that the volume lacks."""
        news: dict[str, os.stat_result] = {}
        gone: list[TreeItem] = []
        for item in [each for each in self._tree.top.walk() if each.is_directory]:
            self._compare(item.path, item, news, gone)
        return news, gone

    def add_to_tree(self) -> None:
        self._add(*self._differences())

    def _add(self, news: dict[str, os.stat_result], gone: list[TreeItem]) -> None:
        # A name that is not there, or has another file, and whose own file has turned up elsewhere.
        by_inode = {item.inode: item for item in gone if item.inode}
        moves = {path: by_inode[found.st_ino] for path, found in news.items() if found.st_ino in by_inode}
        arrivals = {path: found for path, found in news.items() if path not in moves}
        for path, found in sorted(arrivals.items()):
            if stat.S_ISDIR(found.st_mode) and not self._has_others_files(path, arrivals):
                self._made(path, found, is_needed=any(each.startswith(f"{path}/") for each in moves))
        for path, item in sorted(moves.items(), key=lambda move: not move[1].is_directory):
            if item.is_there and self._tree.find(path) is not item:
                self._moved(item, path, news[path])
        for path, found in arrivals.items():
            if not stat.S_ISDIR(found.st_mode) and not self._tree.find(path):
                self._made(path, found)
        for item in reversed(gone):
            if item.is_there and item.home and item not in moves.values():
                self._removed(item)
        for item in self._tree.top.walk():
            if item.home and item.is_own and item.latest and not item.has_attributes_changed:
                self._pulse()
                self._compare_attributes(item, item.latest)

    def _compare_attributes(self, item: TreeItem, then: Attributes) -> None:
        """The mode and owner of the job's own files are the job's."""
        found = self._volume.stat(item.path)
        is_recent = found and found.st_ino == item.inode and self._since <= found.st_ctime <= self._until
        if found and is_recent and Attributes.of(found)[:3] != then[:3]:
            self._tree.apply(("attributes", item.path))

    def _compare(
        self, path: str, item: TreeItem | None, news: dict[str, os.stat_result], gone: list[TreeItem]
    ) -> None:
        if not (itself := self._volume.stat(path)):
            gone += list(item.children.values()) if item else []
            return
        if itself.st_ctime < self._since:
            return
        known, names = dict(item.children) if item else {}, self._volume.names(path)
        gone += [known[name] for name in known.keys() - {*names}]
        for name in names:
            self._pulse()
            if self._is_excluded(inner := join(path, name)) or not (found := self._volume.stat(inner)):
                continue
            if (child := known.get(name)) and child.inode in (0, found.st_ino):
                continue
            gone += [child] if child else []
            if found.st_ctime >= self._since:
                news[inner] = found
                is_new_directory = stat.S_ISDIR(found.st_mode) and not child
                if is_new_directory and len(self._volume.entries(inner, 1000)) < 1000:
                    self._compare(inner, None, news, gone)

    def _has_others_files(self, path: str, arrivals: dict[str, os.stat_result]) -> bool:
        for name, is_directory in self._volume.entries(path, 1000):
            found = self._volume.stat(inner := join(path, name))
            if found and found.st_ctime < self._since:
                return True
            if inner in arrivals and (
                self._has_others_files(inner, arrivals) if is_directory else arrivals[inner].st_size
            ):
                return True
        return False

    def _is_habit(self, who: str, verbs: str, path: str, *, by_name: bool = True) -> bool:
        return any(habit(who, verb, path, by_name=by_name) in self._tree.habits for verb in verbs.split())

    def _is_jobs(
        self, verbs: str, path: str, at: float, *, by_name: bool, if_unheard_of: bool | None
    ) -> bool:
        """Adds an obstacle where it cannot tell."""
        theirs = verbs.split()[0]
        is_theirs = self._is_habit("others", theirs, path, by_name=by_name)
        if self._is_habit("job", verbs, path, by_name=by_name):
            # The exact names may tell apart two that both make such changes here.
            mine, is_theirs = self._is_habit("job", verbs, path), self._is_habit("others", theirs, path)
            is_alone = not self._is_habit("others", theirs, path, by_name=False)
            if at > self._until:
                verdict = False if is_theirs or not mine else None
            else:
                verdict = mine if mine != is_theirs else (is_alone or None)
        elif at > self._until or is_theirs or self._is_habit("others", theirs, path, by_name=False):
            verdict = False
        else:
            verdict = if_unheard_of
        if verdict is None:
            self._tree.apply(("broken", path, _UNCLEAR))
        return bool(verdict)

    def _made(self, path: str, found: os.stat_result, *, is_needed: bool = False) -> None:
        is_directory, is_regular = stat.S_ISDIR(found.st_mode), stat.S_ISREG(found.st_mode)
        parent = self._tree.find(parent_of(path))
        if is_regular and found.st_ctime <= self._until and self._is_habit("job", "take", path):
            self._tree.apply(("broken", path, _UNCLEAR))
        elif is_regular and found.st_size and found.st_nlink == 1:
            return
        elif is_needed or self._is_jobs(
            "mkdir" if is_directory else "create",
            path,
            found.st_ctime,
            by_name=True,
            # The job never got to see an empty file, so to it that one is like anybody's.
            if_unheard_of=False if is_regular else (bool(parent and not parent.home) or None),
        ):
            self._tree.apply(("made", path, is_directory, found.st_ino, False))

    def _moved(self, item: TreeItem, to: str, found: os.stat_result) -> None:
        # No link keeps the inode of a file that the job has just made. Once removed, anybody's may get it.
        may_be_another = self._has_died and item.is_born and not item.link and found.st_mtime >= self._since
        if may_be_another and not self._is_habit("job", "move take", to):
            self._tree.apply(("broken", to, _UNCLEAR))
        elif self._is_jobs("move take", to, found.st_ctime, by_name=False, if_unheard_of=None):
            self._tree.apply(("moved", item.path, to, item.is_directory, item.inode))
        else:
            self._tree.apply(("lost", item.path))

    def _removed(self, item: TreeItem) -> None:
        """A link's time says when the file lost its other name."""
        found = self._record.stat(f"{FILES}/{item.link}") if item.link else None
        at = found.st_ctime if found else self._since
        if self._volume.stat(item.path) or at < self._since:
            self._tree.apply(("lost", item.path))
        elif self._is_jobs(
            "remove consume", item.path, at, by_name=False, if_unheard_of=None if found else False
        ):
            self._tree.apply(("removed", item.path, item.is_directory))
