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


class Facts(NamedTuple):
    mode: int
    uid: int
    gid: int
    mtime: int
    size: int

    @classmethod
    def of(cls, found: os.stat_result) -> Facts:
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
    facts: Facts
    # The file in the record that has the pages, and which: `whole`, `ends`, `size` for none, or `nothing`
    # if the job may write anywhere and the file could not be copied.
    copy: str
    extent: str
    # A hash of a few of the pages that are not in the copy.
    sample: str


class Node:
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

    def __init__(self, parent: Node | None, name: str, *, is_new: bool = False) -> None:
        self.parent, self.name = parent, name
        # Where it was at the instant. None for a name that the job has made since.
        self.home = None if is_new else (parent, name)
        self.children: dict[str, Node] = {}
        # As they were first seen since the instant, and last.
        self.facts: Facts | None = None
        self.latest: Facts | None = None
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

    def walk(self) -> Iterator[Node]:
        """Parents first."""
        waiting = [self]
        while waiting:
            yield (node := waiting.pop())
            waiting += node.children.values()


def habit(who: str, verb: str, path: str, *, by_name: bool = True) -> str:
    """A kind of change, whatever its numbers: `job mkdir out/round-#`. Or just `job mkdir out/`."""
    return f"{who} {verb} {_NUMBER.sub('#', path if by_name else parent_of(path) + '/')}"


class Tree:
    def __init__(self) -> None:
        self.top = Node(None, "")
        self.top.is_directory = True
        self.habits: dict[str, None] = {}
        self.journal = 0
        self.forget_changes()

    def forget_changes(self) -> None:
        """Make this the instant."""
        for node in self.top.walk():
            node.home, node.is_born = (node.parent, node.name), False
            node.written_in, node.has_attributes_changed, node.facts = 0, False, node.latest or node.facts
        self.removed: list[Node] = []
        self.contents: list[tuple[Node | None, Content]] = []
        # Links that have been replaced by copies.
        self.copied: set[str] = set()
        # Why there is no exact undo, by path.
        self.obstacles: dict[str, str] = {}
        # Opens that went on before their entries were written.
        self.unsure: dict[int, str] = {}
        self.journal += 1

    def find(self, path: str) -> Node | None:
        node: Node | None = self.top
        for name in path.split("/") if path else ():
            node = node and node.children.get(name)
        return node

    def reach(self, path: str) -> Node:
        """A name that has not come up yet was there at the instant, or is somebody else's."""
        node = self.top
        for name in path.split("/") if path else ():
            node.is_directory = True
            node = node.children.get(name) or node.children.setdefault(name, Node(node, name))
        return node

    def apply(self, entry: Entry) -> None:
        match entry:
            case "known", path, inode, facts, link, is_own:
                self._known(path, inode, Facts(*facts), link, is_own)
            case "made", path, is_directory, inode, is_born:
                self._made(path, is_directory, inode, is_born)
            case "removed", path, is_directory:
                (node := self.reach(path)).is_directory = is_directory
                self._note("remove" if node.is_own else "consume", path)
                self._remove(node)
            case "moved", path, to, is_directory, inode:
                self._move(path, to, is_directory, inode)
            case "content", path, link, facts, copy, extent, sample:
                holder = None if path is None else self.reach(path)
                if holder:
                    holder.is_own, holder.written_in = True, self.journal
                    holder.link, holder.facts = holder.link or link, holder.facts or Facts(*facts)
                if not (holder and holder.is_born):
                    self.contents.append((holder, Content(link, Facts(*facts), copy, extent, sample)))
            case "attributes", path:
                self.reach(path).has_attributes_changed = True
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

    def _known(self, path: str, inode: int, facts: Facts, link: str, is_own: bool) -> None:
        node = self.reach(path)
        node.inode, node.is_own = inode, node.is_own or is_own
        node.is_directory = stat.S_ISDIR(facts.mode)
        node.facts, node.latest, node.link = node.facts or facts, facts, node.link or link

    def _made(self, path: str, is_directory: bool, inode: int, is_born: bool) -> None:
        node = self.find(path)
        if not node or node.home or node.is_directory != is_directory:
            self._lose(path)
            parent, name = self.reach(parent_of(path)), path.rpartition("/")[2]
            node = parent.children[name] = Node(parent, name, is_new=True)
            parent.is_directory = True
        node.is_directory, node.inode = is_directory, inode or node.inode
        if is_born:
            node.is_born, node.written_in = True, self.journal
        self._note("mkdir" if is_directory else "create", path)

    def _move(self, path: str, to: str, is_directory: bool, inode: int) -> None:
        node, parent = self.reach(path), self.reach(parent_of(to))
        if not node.parent or f"{to}/".startswith(f"{path}/"):
            return
        self._note("remove" if node.is_own else "consume", path)
        self._note("move" if node.is_own else "take", to)
        if replaced := self.find(to):
            self._note("remove" if replaced.is_own else "consume", to)
            self._remove(replaced)
        del node.parent.children[node.name]
        node.parent, node.name, parent.is_directory = parent, to.rpartition("/")[2], True
        node.is_directory, node.inode = is_directory, node.inode or inode
        parent.children[node.name] = node

    def _remove(self, node: Node) -> None:
        # The directory was empty, so somebody else has removed what it still has here.
        for child in list(node.children.values()):
            self._lose(child.path)
        if node.home and not (node.is_directory or node.link):
            self.obstacles.setdefault(node.home_path, "the job removed it, and Tardis had kept no link to it")
        if node.parent:
            del node.parent.children[node.name]
        if node.home:
            self.removed.append(node)

    def _lose(self, path: str) -> None:
        """Somebody else has removed, renamed or replaced it. What the job had added there is theirs now."""
        if not (node := self.find(path)) or not node.parent:
            return
        inside = {*node.walk()}
        is_changed = any(each.home and (each.is_moved or each.written_in) for each in inside)
        if is_changed or (node.is_directory and any(each.parent in inside for each in self.removed)):
            self.obstacles.setdefault(path, "somebody else has removed or renamed it")
        del node.parent.children[node.name]

    def _note(self, verb: str, path: str) -> None:
        self._remember(habit("job", verb, path, by_name=False))
        self._remember(habit("job", verb, path))

    def _remember(self, text: str) -> None:
        self.habits.pop(text, None)
        self.habits[text] = None
        if len(self.habits) > _MAX_HABITS:
            del self.habits[next(iter(self.habits))]
