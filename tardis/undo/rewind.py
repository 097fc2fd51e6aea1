"""Winding back the job's own changes to a volume. It is done whole, or not at all."""

from __future__ import annotations

import contextlib
import itertools
import math
import os
from collections.abc import Callable, Mapping, Sequence

from tardis.errors import RestoreError
from tardis.linux import libc
from tardis.undo import last_moments, no_exact_undo, pages
from tardis.undo.folder import Folder
from tardis.undo.journal import FILES, Entry, Journal, UndoRecord
from tardis.undo.paths import parent_of
from tardis.undo.steps import Target, Undoing
from tardis.undo.tree import CHANGES, SHARED, Attributes, Content, ItemTree, TreeItem

_REPLACED = "somebody else has removed or replaced it"
# A server's clock is not known more exactly.
_REMOTE_SLACK = 0.5


def since(record: UndoRecord, checkpoint: str) -> list[Journal] | None:
    """The journals from that checkpoint on, or None if the record does not reach back to it."""
    found: list[Journal] = []
    for journal in record.chain():
        found.insert(0, journal)
        if checkpoint in journal.header.checkpoints:
            return found
    return None


def is_still(journal: Journal) -> bool:
    """Whether the checkpoint that began it ended the job, which therefore did nothing more."""
    kinds = [entry[0] for entry in journal.entries]
    return "ending" in kinds and not {*kinds[kinds.index("ending") :]} & {*CHANGES}


class Rewind:
    def __init__(self, record: UndoRecord, confirm: Callable[[], None]) -> None:
        self._record, self._place, self._confirm = record, record.place, confirm
        self._volume, self._tree = Folder.of(record.place.root), ItemTree()
        self.undoing = Undoing(record, self._volume, confirm)
        # When the job's time in each journal ended.
        self._ends = [math.inf]
        self._has_died = False

    def of_journals(self, journals: Sequence[Journal]) -> None:
        tree = self._tree
        for journal in (each for each in journals if not is_still(each)):
            tree.journal = len(self._ends)
            self._ends.append(last_moments.end_of(journal) + _REMOTE_SLACK * self._place.is_remote)
            for entry in journal.entries:
                tree.apply(entry)
            self._confirm()
        self._revalidate()
        self._has_died = not (last := journals[-1]).is_closed
        if not (tree.obstacles or is_still(last) or self._place.volume.is_file):
            guess = last_moments.LastMoments(tree, last, self._volume, self._record, self._confirm)
            if not last.is_closed:
                guess.add_to_tree()
            elif self._place.is_remote:
                guess.add_cut_off_calls(_REMOTE_SLACK)
        self._run()

    def of_sizes(self, sizes: Mapping[str, int]) -> None:
        """Files that have only grown. That is all that a checkpoint without a record knows."""
        self._ends.append(math.inf)
        for path in sizes:
            self._tree.reach(path)
        self._revalidate()
        for path, size in sizes.items():
            if not (found := self._volume.fresh_stat(path)):
                raise self._refusal(path, _REPLACED)
            self._tree.apply(("content", path, "", Attributes.of(found)._replace(size=size), "", "size", ""))
        self._run()

    def _revalidate(self) -> None:
        if self._place.is_remote:
            if self._record.exists():
                self._record.folder.revalidate(FILES)
            for item in self._tree.top.walk():
                if item.is_directory:
                    self._volume.revalidate(item.path)
                    self._confirm()

    def _run(self) -> None:
        for path, why in self._tree.obstacles.items():
            raise self._refusal(path, why)
        for path in self._tree.unsure.values():
            raise self._refusal(path, "the job opened it just as its node died")
        for item in *self._tree.top.walk(), *self._tree.removed:
            item.has_attributes_changed |= item.inode in self._tree.changed_by_new_name
        items = [item for item in self._tree.top.walk() if self._check(item)]
        try:
            self._put_back(self._take_out(items))
            self._restore_contents()
            self._restore_attributes([*items, *self._tree.removed])
        except RestoreError:
            self.undoing.roll_back()
            raise
        if self.undoing.count:
            libc.sync_file_system(self._volume.fd)

    def _check(self, item: TreeItem) -> bool:
        """Whether it is there and has something to undo. Raises if another has had a hand in it."""
        if item.home and not (item.is_moved or item.written_in or item.has_attributes_changed):
            return False
        self._confirm()
        if not (found := self._volume.fresh_stat(item.path)):
            if item.is_moved or (item.home and item.written_in):
                raise self._refusal(item.path, _REPLACED)
            return False
        if (item.is_born or item.link or item.is_moved) and item.inode not in (0, found.st_ino):
            raise self._refusal(item.path, _REPLACED)
        # A job can set a file's mtime ahead, and a link changes its ctime.
        is_later = item.written_in and min(found.st_mtime, found.st_ctime) > self._ends[item.written_in]
        # An NFS server that takes a delegation back from a dead node sets all of the file's times to now.
        is_stamped = self._place.is_remote and self._has_died and found.st_atime_ns == found.st_mtime_ns
        if is_later and not is_stamped:
            raise self._refusal(item.path, SHARED)
        return True

    def _take_out(self, items: list[TreeItem]) -> dict[TreeItem, str]:
        """Returns the slot of each that is to go back to where it was."""
        steps, slots = [], {}
        for item in reversed(items):
            if not item.home:
                # A new directory stays if others have put something in it.
                verb = "take if empty" if item.is_directory else "take"
                steps.append((verb, item.path, self.undoing.slot()))
            elif item.is_moved:
                slots[item] = self.undoing.slot()
                steps.append(("take", item.path, slots[item]))
        self.undoing.run(steps)
        return slots

    def _put_back(self, slots: dict[TreeItem, str]) -> None:
        # Somebody else's file that came and went in one of the job's new directories needs that too.
        wanted = {*slots, *self._tree.removed}
        for item in list(wanted):
            while (parent := (item.home or (item.parent,))[0]) and not parent.home:
                wanted.add(item := parent)
        by_depth = sorted(wanted, key=lambda item: item.home_path.count("/"))
        for _, level in itertools.groupby(by_depth, lambda item: item.home_path.count("/")):
            steps: dict[str, Entry] = {}
            for item in level:
                path, is_directory = item.home_path, item.is_directory and item not in slots
                if (path in steps or self._volume.stat(path)) and not is_directory:
                    raise self._refusal(path, "somebody else has made another of that name")
                if not self._volume.stat(parent_of(path)):
                    raise self._refusal(path, "somebody else has removed its directory")
                steps[path] = "put", slots.get(item) or self._remade(item), path
            self.undoing.run(list(steps.values()))

    def _remade(self, item: TreeItem) -> str:
        folder, slot = self._record.folder, self.undoing.slot()
        self._confirm()
        if not item.is_directory:
            if not folder.stat(f"{FILES}/{item.link}"):
                raise self._refusal(item.home_path, "its link is missing from the undo record")
            folder.link(f"{FILES}/{item.link}", folder, slot)
        elif beside := self._volume.stat(parent_of(item.home_path)):
            folder.make(slot)
            with folder.opened(slot) as fd:
                (item.facts or Attributes.of(beside)).give_to(fd)
        return slot

    def _restore_contents(self) -> None:
        """A file may have several entries. The latest is carried out first."""
        files: dict[str, list[tuple[TreeItem | None, Content]]] = {}
        for item, content in self._tree.contents:
            earlier = files.setdefault(content.link or (item.path if item else ""), [])
            if not earlier or (content.extent != "size" and all(e.extent != "whole" for _, e in earlier)):
                earlier.append((item, content))
        rounds: list[dict[Target, tuple[str, Content]]] = []
        turn: dict[Target, int] = {}
        for entries in reversed(files.values()):
            item = entries[0][0]
            is_named = item and item.home and (item.is_there or item in self._tree.removed)
            target = (True, item.home_path) if item and is_named else (False, f"{FILES}/{entries[0][1].link}")
            for _, content in reversed(entries):
                turn[target] = turn.get(target, -1) + 1
                rounds += [{}] * (turn[target] == len(rounds))
                rounds[turn[target]][target] = item.home_path if item else "", content
        for batch in rounds:
            self.undoing.run([step for each in batch.items() for step in self._writing(each[0], *each[1])])

    def _writing(self, target: Target, path: str, content: Content) -> list[Entry]:
        """Saves what the file has now, as far as that differs, and returns the steps that change it."""
        folder, then = self._record.folder, content.facts
        with contextlib.ExitStack() as stack:
            try:
                file = stack.enter_context(self.undoing.folder_of(target).opened(target[1], os.O_RDONLY))
                copy = content.copy and stack.enter_context(
                    folder.opened(f"{FILES}/{content.copy}", os.O_RDONLY)
                )
            except FileNotFoundError:
                raise self._refusal(path, "it, or its copy in the undo record, is gone") from None
            now = Attributes.of(os.fstat(file))
            if content.extent == "nothing" and (now.size, now.mtime) != (then.size, then.mtime):
                raise self._refusal(path, "it is rewritten in place, and was too large to copy")
            is_cut = content.extent in ("size", "ends") and now.size < then.size
            if is_cut or content.sample not in ("", pages.sample(file, content.extent, then.size)):
                raise self._refusal(path, "what it had then has been cut or overwritten")
            kept = pages.ranges(content.extent, then.size)
            parts = pages.differing(copy, file, kept, self._confirm) if copy else []
            steps: list[Entry] = []
            if parts or now.size != then.size:
                newer = [(start, min(end, now.size)) for start, end in (*parts, (then.size, now.size))]
                newer = [(start, end) for start, end in newer if start < end]
                with folder.opened(slot := self.undoing.slot(), os.O_WRONLY | os.O_CREAT) as saved:
                    pages.copy(file, saved, newer, self._confirm)
                    os.fsync(saved)
                steps.append(("write", target, f"{FILES}/{content.copy}", parts, then.size, slot, newer, now))
            if steps or now.mtime != then.mtime:
                steps.append(("attributes", target, now._replace(mtime=then.mtime), now))
            return steps

    def _restore_attributes(self, items: list[TreeItem]) -> None:
        steps = []
        for item in items:
            is_changed = item.home and item.has_attributes_changed
            if is_changed and item.facts and (now := self._volume.stat(item.home_path)):
                steps.append(("attributes", (True, item.home_path), item.facts, Attributes.of(now)))
        self.undoing.run(steps)

    def _refusal(self, path: str, why: str) -> RestoreError:
        return no_exact_undo(self._place.volume.shown_as(path), why)
