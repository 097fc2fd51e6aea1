"""Where one job's generations are in a store's directory, and the renames that change them.

Whatever changes the current checkpoint is a rename into or out of `staging`, a directory inside the job's
claim. A claim that was taken over has lost that directory, so the rename fails on the server, however
late it comes. Nothing here has a deadline: `job.py` adds that.
"""

from __future__ import annotations

import contextlib
import errno
import os
import re
from pathlib import Path
from typing import NamedTuple

from tardis import files, log
from tardis.bundle.job import Job
from tardis.errors import StorageError
from tardis.store.posix import absence, notes
from tardis.store.posix.absence import names_in

JOBS = ".jobs"
# A directory with one of these is a checkpoint, of Tardis or of plain runc.
_SIGNS = "manifest.json", "inventory.img", "dump.log"
_TO_REMOVE = "doomed-"
_FILES = "saved-", "results-"
_GENERATION = re.compile(r"gen-([0-9]{1,9})")


class Layout(NamedTuple):
    job: Job
    base: Path

    @property
    def link(self) -> Path:
        return self.base / self.job.path

    @property
    def home(self) -> Path:
        return self.link.parent / JOBS / self.link.name

    def revalidate(self) -> None:
        """Call before a name is looked up: another node may have changed it since this one last did."""
        files.revalidate(self.base, self.link.parent, self.home.parent, self.home)

    def current(self) -> Path | None:
        """The checkpoint that the next create would try. It may be damaged, or even gone."""
        self.revalidate()
        try:
            # The proof lists the whole namespace, and is not needed for a job that has no generation.
            is_expected = any(map(_GENERATION.fullmatch, names_in(self.home)))
            target = absence.checked(os.readlink, self.link) if is_expected else os.readlink(self.link)
        except FileNotFoundError:
            return None
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            if self.link.is_dir() and not os.listdir(self.link):
                return None
            if any((self.link / name).exists() for name in _SIGNS):
                return self.link
        else:
            generation = self.link.parent / target
            if generation.parent == self.home and _GENERATION.fullmatch(generation.name):
                return generation
        raise StorageError(
            f"{self.link} is where the job's checkpoint goes, and it is something else",
            hint="Move it away, or give the job another name",
            reason="path_refused",
        )

    def generations(self) -> list[Path]:
        """Oldest first."""
        self.revalidate()
        numbered = ((_GENERATION.fullmatch(name), name) for name in names_in(self.home))
        return [self.home / name for _, name in sorted((int(n[1]), name) for n, name in numbered if n)]

    def aside(self) -> list[Path]:
        current = self.current()
        return [each for each in self.generations() if each != current]

    def saved(self) -> list[Path]:
        """Files that a restore wound back, and results."""
        return [self.home / name for name in sorted(names_in(self.home)) if name.startswith(_FILES)]

    def begin(self, staging: Path) -> Path:
        """An empty directory for the next generation, in place of any that was left unfinished."""
        self.abandon(staging)
        generation = staging / self._next_name()
        generation.mkdir(0o700)
        return generation

    def abandon(self, staging: Path) -> None:
        """Clear `staging`: drop what was begun and not committed, and finish removals that were cut off."""
        # First, so that a holder that is being evicted cannot commit what is about to be discarded.
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            (staging / "next").unlink()
        for name in names_in(staging):
            generation = self.home / name.removeprefix(_TO_REMOVE)
            if name.startswith(_TO_REMOVE) and generation in self.aside():
                self.discard(generation, staging)
        for name in names_in(staging):
            self.trash(staging / name)

    def commit(self, generation: Path, staging: Path, *, discard_previous: bool = False) -> Path:
        """Make a synced generation the current one. The one before it goes, or is among those set aside."""
        self._adopt(staging)
        final = self.home / generation.name
        (staging / "next").unlink(missing_ok=True)
        (staging / "next").symlink_to(final.relative_to(self.link.parent))
        if discard_previous and (previous := self.current()):
            _mark_for_removal(previous, staging)
        if generation != final:
            _mark_for_removal(final, staging)
            generation.rename(final)
            files.sync(self.home)
        (staging / "next").replace(self.link)
        files.sync(self.link.parent)
        with log.tolerated("storage.cleanup_failed", "the checkpoint before this one was left"):
            notes.path_of(final).unlink(missing_ok=True)
            self.abandon(staging)
        return final

    def current_generation(self, staging: Path) -> Path | None:
        """Like `current`, once a real directory at the job's path has been made a generation."""
        self._adopt(staging)
        return self.current()

    def remove_current(self, staging: Path) -> bool:
        if current := self.current_generation(staging):
            _mark_for_removal(current, staging)
            self.withdraw(staging)
            self.abandon(staging)
            if current.exists():
                self.discard(current, staging)
        return current is not None

    def withdraw(self, staging: Path) -> Path | None:
        """Leave the job without a current checkpoint. Returns the generation that was."""
        if generation := self.current_generation(staging):
            self.link.replace(staging / "withdrawn")
            files.sync(self.link.parent)
        return generation if generation and generation.exists() else None

    def discard(self, generation: Path, staging: Path | None = None) -> None:
        """Take a generation that is not the current one away. `purge` frees its space."""
        self.trash(generation.rename(staging / f"old-{generation.name}") if staging else generation)
        notes.path_of(generation).unlink(missing_ok=True)

    def trash(self, path: Path) -> None:
        path.rename(self.home.parent / f".trash-{os.urandom(8).hex()}")

    def purge(self) -> None:
        for name in names_in(self.home.parent):
            if name.startswith(".trash-"):
                files.remove_tree(self.home.parent / name)

    def _adopt(self, staging: Path) -> None:
        """Turn a real directory at the job's path into a generation, since a link cannot replace it."""
        self.revalidate()
        if self.link.is_symlink() or not self.link.is_dir():
            return
        if not self.current():
            self.link.rmdir()
            return
        staging.stat()
        final = self.link.rename(self.home / self._next_name(staging))
        self.link.symlink_to(final.relative_to(self.link.parent))

    def _next_name(self, *others: Path) -> str:
        names = [name for directory in (self.home, *others) for name in names_in(directory)]
        return f"gen-{max((int(n[1]) for n in map(_GENERATION.match, names) if n), default=0) + 1}"


def jobs_in(base: Path) -> list[Layout]:
    """Every job that has anything in the store at `base`."""
    found = set()
    for namespace in names_in(base):
        files.revalidate(base / namespace)
        if not namespace.startswith(".") and JOBS in names_in(base / namespace):
            names = names_in(base / namespace / JOBS)
            names += [n for n in names_in(base / namespace) if (base / namespace / n / "dump.log").exists()]
            found |= {(namespace, name) for name in names if not name.startswith(".")}
    return [Layout(Job(*map(files.decode_name, pair)), base) for pair in sorted(found)]


def trash_in(base: Path) -> list[Path]:
    return list(base.glob(f"*/{JOBS}/.trash-*"))


def _mark_for_removal(generation: Path, staging: Path) -> None:
    """Have `abandon` remove it unless it is current by then. Without the mark it only ends up set aside."""
    with contextlib.suppress(OSError):
        (staging / f"{_TO_REMOVE}{generation.name}").touch()
