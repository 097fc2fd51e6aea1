"""Changing a volume in steps that can be taken back, on any node and after any crash.

What a step takes out of the volume goes to a directory in the record, which is on the same file system.
Each batch of steps is written there before it is carried out. The restore is for good once the journal of
that directory's number has begun.
"""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Callable, Sequence

from tardis.linux import libc
from tardis.undo import pages
from tardis.undo.folder import Folder
from tardis.undo.journal import UNDONE, Entry, UndoRecord
from tardis.undo.paths import parent_of
from tardis.undo.tree import Attributes

# Whether a file is in the volume or in the record, and its path there.
Target = tuple[bool, str]
_BATCH = "steps-"


class Undoing:
    """`confirm` is called before each change, and raises to stop."""

    def __init__(self, record: UndoRecord, volume: Folder, confirm: Callable[[], None]) -> None:
        self.record, self.volume, self.confirm = record, volume, confirm
        self.directory = f"{UNDONE}{record.next_number()}"
        self.count = self._slots = self._batches = 0

    def slot(self) -> str:
        """A free name in the record."""
        if not self._slots:
            self.record.folder.make(self.directory)
        self._slots += 1
        return f"{self.directory}/{self._slots}"

    def folder_of(self, target: Target) -> Folder:
        return self.volume if target[0] else self.record.folder

    def run(self, steps: Sequence[Entry]) -> None:
        if not steps:
            return
        folder = self.record.folder
        folder.make(self.directory)
        self._batches += 1
        folder.put(f"{self.directory}/{_BATCH}{self._batches}", json.dumps(steps).encode())
        for step in steps:
            self.confirm()
            self._take(step)
        self.count += len(steps)

    def _take(self, step: Entry) -> None:
        folder = self.record.folder
        match step:
            case "take", path, slot:
                self.volume.rename(path, folder, slot)
            case "take if empty", path, slot:
                if not self.volume.entries(path, 1):
                    self.volume.rename(path, folder, slot)
            case "put", slot, path:
                if not self.volume.stat(path):
                    folder.rename(slot, self.volume, path)
            case "write", target, copy, parts, size, *_:
                self._write(target, copy, parts, size)
            case "attributes", target, facts, _:
                with self.folder_of(target).opened(target[1]) as fd:
                    Attributes(*facts).give_to(fd)

    def _take_back(self, step: Entry) -> None:
        """It may not have been taken, and may have been taken back already."""
        folder = self.record.folder
        match step:
            case "take" | "take if empty", path, slot:
                if folder.stat(slot) and not self.volume.stat(path) and self.volume.stat(parent_of(path)):
                    folder.rename(slot, self.volume, path)
            case "put", slot, path:
                if not folder.stat(slot) and self.volume.stat(path):
                    self.volume.rename(path, folder, slot)
            case "write", target, _, _, _, slot, parts, facts:
                if self.folder_of(target).stat(target[1]):
                    self._write(target, slot, parts, Attributes(*facts).size)
                    self._take(("attributes", target, facts, None))
            case "attributes", target, _, facts:
                if self.folder_of(target).stat(target[1]):
                    self._take(("attributes", target, facts, None))

    def _write(self, target: Target, source: str, parts: pages.Ranges, size: int) -> None:
        with self.folder_of(target).opened(target[1], os.O_WRONLY) as file:
            if parts:
                with self.record.folder.opened(source, os.O_RDONLY) as pages_of:
                    pages.overwrite(pages_of, file, parts, self.confirm)
            os.ftruncate(file, size)
            # Nothing may wait in this node's cache for a time when the job is another's.
            os.fsync(file)

    def roll_back(self) -> None:
        folder = self.record.folder
        folder.revalidate(self.directory)
        names = [name[len(_BATCH) :] for name in folder.names(self.directory) if name.startswith(_BATCH)]
        for number in sorted((int(name) for name in names if name.isdigit()), reverse=True):
            for step in reversed(json.loads(folder.read(batch := f"{self.directory}/{_BATCH}{number}"))):
                self.confirm()
                self._take_back(step)
            libc.sync_file_system(folder.fd)
            folder.remove(batch)
        for _ in folder.removing(self.directory):
            self.confirm()
        self.count = self._slots = self._batches = 0


def roll_back(record: UndoRecord, confirm: Callable[[], None]) -> None:
    """Take back a restore that did not get as far as its job."""
    if record.exists():
        with contextlib.closing(Folder.of(record.place.root)) as volume:
            Undoing(record, volume, confirm).roll_back()
