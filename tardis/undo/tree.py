"""What a job has done to a volume since some instant, as a tree of the names that matter.

The watcher builds it entry by entry as it writes them, and a restore builds it again from the journals.
"""

from __future__ import annotations

import contextlib
import os
import re
import stat
from collections.abc import Iterator
from typing import NamedTuple

from tardis.undo.journal import Entry
from tardis.undo.paths import join, parent_of

SHARED = "somebody else has written to it too"
# The entries that say that the job has done something.
CHANGES = "made", "removed", "moved", "content", "attributes", "broken", "ran on"
_MAX_HABITS = 2000
_NUMBER = re.compile(r"[0-9a-f-]*[0-9][0-9a-f-]*", re.IGNORECASE)


class Attributes(NamedTuple):
    mode: int
    uid: int
    gid: int
    mtime: int
    size: int

    @classmethod
    def of(cls, found: os.stat_result) -> Attributes:
        return cls(found.st_mode, found.st_uid, found.st_gid, found.st_mtime_ns, found.st_size)

    def give_to(self, fd: int) -> None:
        """All but the size. `fd` may be one of O_PATH."""
        path, found = f"/proc/self/fd/{fd}", os.fstat(fd)
        if (found.st_uid, found.st_gid) != (self.uid, self.gid):
            os.chown(path, self.uid, self.gid)
        if not stat.S_ISLNK(found.st_mode) and os.fstat(fd).st_mode != self.mode:
            os.chmod(path, stat.S_IMODE(self.mode))
        # Only its owner may set a file's time.
        with contextlib.suppress(PermissionError):
            os.utime(path, ns=(found.st_atime_ns, self.mtime))


class Content(NamedTuple):
    """What a file held before the job could write to it."""

    link: str
    facts: Attributes
    # The file in the record that has the pages, and which: `whole`, `ends`, `size` for none, or `nothing`
    # if the job may write anywhere and the file could not be copied.
    copy: str
    extent: str
    # A hash of a few of the pages that are not in the copy.
    sample: str


class TreeItem:
    __slots__ = (
        "children",
        "facts",
        "has_attributes_changed",
        "home",
        "inode",
        "is_born",
        "is_directory",
        "is_own",
        "latest",
        "link",
        "name",
        "parent",
        "written_in",
    )

    def __init__(self, parent: TreeItem | None, name: str, *, is_new: bool = False) -> None:
        self.parent, self.name = parent, name
        # Where it was at the instant. None for a name that the job has made since.
        self.home = None if is_new else (parent, name)
        self.children: dict[str, TreeItem] = {}
        # As they were first seen since the instant, and last.
        self.facts: Attributes | None = None
        self.latest: Attributes | None = None
        self.inode, self.link, self.is_directory = 0, "", False
        # The job made the file itself since the instant, and not just a name for it.
        self.is_born = False
        # The job has made or changed it at some time.
        self.is_own = is_new
        # The last journal in which the job could write to it, counted from 1.
        self.written_in = 0
        self.has_attributes_changed = False

    @property
    def path(self) -> str:
        return join(self.parent.path, self.name) if self.parent else ""

    @property
    def home_path(self) -> str:
        parent, name = self.home or (self.parent, self.name)
        return join(parent.home_path, name) if parent else ""

    @property
    def is_moved(self) -> bool:
        return self.home not in (None, (self.parent, self.name))

    @property
    def is_there(self) -> bool:
        return not self.parent or (self.parent.children.get(self.name) is self and self.parent.is_there)

    def walk(self) -> Iterator[TreeItem]:
        """Parents first."""
        waiting = [self]
        while waiting:
            yield (item := waiting.pop())
            waiting += item.children.values()


def habit(who: str, verb: str, path: str, *, by_name: bool = True) -> str:
    """A kind of change, whatever its numbers: `job mkdir out/round-#`. Or just `job mkdir out/`."""
    return f"{who} {verb} {_NUMBER.sub('#', path if by_name else parent_of(path) + '/')}"


class ItemTree:
    def __init__(self) -> None:
        self.top = TreeItem(None, "")
        self.top.is_directory = True
        self.habits: dict[str, None] = {}
        self.journal = 0
        self.forget_changes()

    def forget_changes(self) -> None:
        """Make this the instant."""
        for item in self.top.walk():
            item.home, item.is_born = (item.parent, item.name), False
            item.written_in, item.has_attributes_changed, item.facts = 0, False, item.latest or item.facts
        self.removed: list[TreeItem] = []
        self.contents: list[tuple[TreeItem | None, Content]] = []
        # The inodes of old files whose attributes were changed through a hard link of the job's making.
        self.changed_by_new_name: set[int] = set()
        # Links that have been replaced by copies.
        self.copied: set[str] = set()
        # Why there is no exact undo, by path.
        self.obstacles: dict[str, str] = {}
        # Opens that went on before their entries were written.
        self.unsure: dict[int, str] = {}
        self.journal += 1

    def find(self, path: str) -> TreeItem | None:
        item: TreeItem | None = self.top
        for name in path.split("/") if path else ():
            item = item and item.children.get(name)
        return item

    def reach(self, path: str) -> TreeItem:
        """A name that has not come up yet was there at the instant, or is somebody else's."""
        item = self.top
        for name in path.split("/") if path else ():
            item.is_directory = True
            item = item.children.get(name) or item.children.setdefault(name, TreeItem(item, name))
        return item

    def apply(self, entry: Entry) -> None:
        match entry:
            case "known", path, inode, facts, link, is_own:
                self._known(path, inode, Attributes(*facts), link, is_own)
            case "made", path, is_directory, inode, is_born:
                self._made(path, is_directory, inode, is_born)
            case "removed", path, is_directory:
                (item := self.reach(path)).is_directory = is_directory
                self._note("remove" if item.is_own else "consume", path)
                self._remove(item)
            case "moved", path, to, is_directory, inode:
                self._move(path, to, is_directory, inode)
            case "content", path, link, facts, copy, extent, sample:
                holder = None if path is None else self.reach(path)
                if holder:
                    holder.is_own, holder.written_in = True, self.journal
                    holder.link, holder.facts = holder.link or link, holder.facts or Attributes(*facts)
                if not (holder and holder.is_born):
                    self.contents.append((holder, Content(link, Attributes(*facts), copy, extent, sample)))
            case "attributes", path:
                (item := self.reach(path)).has_attributes_changed = True
                if not item.home:
                    self.changed_by_new_name.add(item.inode)
            case "copied", link:
                self.copied.add(link)
            case "lost", path:
                self._lose(path)
            case "changed", path:
                if (found := self.find(path)) and found.written_in:
                    self.obstacles.setdefault(path, SHARED)
            case "broken", path, why:
                self.obstacles.setdefault(path, why)
            case "unsure", path, number:
                self.unsure[number] = path
            case "sure", number:
                self.unsure.pop(number, None)
            case "habit", text:
                self._remember(text)

    def _known(self, path: str, inode: int, facts: Attributes, link: str, is_own: bool) -> None:
        item = self.reach(path)
        item.inode, item.is_own = inode, item.is_own or is_own
        item.is_directory = stat.S_ISDIR(facts.mode)
        item.facts, item.latest, item.link = item.facts or facts, facts, item.link or link

    def _made(self, path: str, is_directory: bool, inode: int, is_born: bool) -> None:
        item = self.find(path)
        if not item or item.home or item.is_directory != is_directory:
            self._lose(path)
            parent, name = self.reach(parent_of(path)), path.rpartition("/")[2]
            item = parent.children[name] = TreeItem(parent, name, is_new=True)
            parent.is_directory = True
        item.is_directory, item.inode = is_directory, inode or item.inode
        if is_born:
            item.is_born, item.written_in = True, self.journal
        self._note("mkdir" if is_directory else "create", path)

    def _move(self, path: str, to: str, is_directory: bool, inode: int) -> None:
        item, parent = self.reach(path), self.reach(parent_of(to))
        if not item.parent or f"{to}/".startswith(f"{path}/"):
            return
        self._note("remove" if item.is_own else "consume", path)
        self._note("move" if item.is_own else "take", to)
        if replaced := self.find(to):
            self._note("remove" if replaced.is_own else "consume", to)
            self._remove(replaced)
        del item.parent.children[item.name]
        item.parent, item.name, parent.is_directory = parent, to.rpartition("/")[2], True
        item.is_directory, item.inode = is_directory, item.inode or inode
        parent.children[item.name] = item

    def _remove(self, item: TreeItem) -> None:
        # The directory was empty, so somebody else has removed what it still has here.
        for child in list(item.children.values()):
            self._lose(child.path)
        if item.home and not (item.is_directory or item.link):
            self.obstacles.setdefault(item.home_path, "the job removed it, and Tardis had kept no link to it")
        if item.parent:
            del item.parent.children[item.name]
        if item.home:
            self.removed.append(item)

    def _lose(self, path: str) -> None:
        """Somebody else has removed, renamed or replaced it. What the job had added there is theirs now."""
        if not (item := self.find(path)) or not item.parent:
            return
        inside = {*item.walk()}
        is_changed = any(each.home and (each.is_moved or each.written_in) for each in inside)
        if is_changed or (item.is_directory and any(each.parent in inside for each in self.removed)):
            self.obstacles.setdefault(path, "somebody else has removed or renamed it")
        del item.parent.children[item.name]

    def _note(self, verb: str, path: str) -> None:
        self._remember(habit("job", verb, path, by_name=False))
        self._remember(habit("job", verb, path))

    def _remember(self, text: str) -> None:
        self.habits.pop(text, None)
        self.habits[text] = None
        if len(self.habits) > _MAX_HABITS:
            del self.habits[next(iter(self.habits))]
