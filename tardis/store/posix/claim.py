"""The claim that keeps one job from running twice.

A claim is the directory `claim-<epoch>`, made by one rename, and the highest epoch holds the job.
Its holder keeps changing the file `beat`.
"""

from __future__ import annotations

import contextlib
import errno
import os
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from tardis import files, records
from tardis.errors import ClaimError
from tardis.store import waiting
from tardis.store.model import ClaimPhase, ClaimState, Holder, taken_over
from tardis.store.posix import absence
from tardis.store.posix.layout import Layout

VERSION = 1
_WIDTH = 32
_POLL = 0.05
# How long a node that has begun to take the claim may need to win it or to give way.
_CONTEST = 2
_DRAFT = ".claim-"


class Claim(NamedTuple):
    store: Layout
    epoch: int
    run: str

    @property
    def directory(self) -> Path:
        return self.store.home / f"claim-{self.epoch}"

    @property
    def staging(self) -> Path:
        return self.directory / self.run

    def taken_over(self) -> bool:
        """Raises OSError if the store cannot say, as when it is not mounted."""
        try:
            absence.checked(os.listdir, self.staging, levels=3)
        except FileNotFoundError:
            return True
        return False

    def check(self) -> None:
        if self.taken_over():
            now = look(self.store)
            raise taken_over(self.store.job, now.holder if now else None)

    def renew(self) -> bool:
        """False while another node is taking over. It then sees this beat and gives way, or wins."""
        self._write("beat", os.urandom(8).hex())
        return max(_epochs(self.store), default=0) == self.epoch

    def confirm(self) -> None:
        """Raise ClaimError, or else the job is ours for a lease from now. For a change outside the store."""
        start = time.monotonic()
        while not self.renew():
            if time.monotonic() - start > _CONTEST:
                raise ClaimError(f"the job {self.store.job} is being taken over", reason="claim_lost")
            time.sleep(_POLL)
        if _word(self.directory / "phase") in (ClaimPhase.RELEASED, ClaimPhase.FINISHED):
            raise ClaimError(f"the claim on the job {self.store.job} has been released", reason="claim_lost")

    def announce(self, phase: ClaimPhase) -> None:
        self._write("phase", phase)

    def drop(self) -> None:
        """Take the claim away altogether if the job has nothing else on the store."""
        if os.listdir(self.store.home) == [self.directory.name] and not self.taken_over():
            self.store.trash(self.directory)
            with contextlib.suppress(OSError):
                self.store.home.rmdir()

    def _write(self, name: str, word: str) -> None:
        self.check()
        # In place, which a full disk allows. NFS sends it at close, and asks again at each open.
        # By way of the staging directory, since a later claim can have the same epoch.
        fd = os.open(self.staging / ".." / name, os.O_WRONLY | os.O_NOFOLLOW | os.O_CREAT, 0o600)
        try:
            os.write(fd, word.ljust(_WIDTH).encode())
        finally:
            os.close(fd)


def look(store: Layout) -> ClaimState | None:
    epochs = _epochs(store)
    return _read(store, max(epochs)) if epochs else None


def acquire(
    store: Layout, me: Holder, lives: Callable[[Holder], bool | None], wait: float, grace: float
) -> tuple[Claim, ClaimState | None]:
    """The job's claim, and the one that it replaces. JobStore.acquire explains the arguments."""
    return waiting.for_claim(
        store.job, lambda: look(store), lambda seen: _take(store, me, seen), me, lives, wait, grace, _POLL
    )


def _take(store: Layout, me: Holder, seen: ClaimState | None) -> Claim | None:
    claim = Claim(store, seen.epoch + 1 if seen else 1, me.run)
    files.make_private_directory(store.home.parent)
    draft = store.home / f"{_DRAFT}{me.run}"
    try:
        store.home.mkdir(0o700, exist_ok=True)
        draft.mkdir(0o700)
        (draft / me.run).mkdir(0o700)
        files.write_json(draft / "holder.json", {"version": VERSION, **records.dump(me)}, durable=False)
        (draft / "beat").write_text(me.run.ljust(_WIDTH))
        (draft / "phase").write_text(ClaimPhase.RUNNING.ljust(_WIDTH))
        draft.rename(claim.directory)
    except OSError as error:
        files.remove_tree(draft)
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST, errno.ENOENT, errno.ESTALE):
            raise
        # NFS can report a rename as failed because it had to send it twice.
        store.revalidate()
        if not claim.staging.exists():
            return None
    others = [_read(store, epoch) for epoch in _epochs(store) if epoch != claim.epoch]
    latest = max(others, key=lambda each: each.epoch, default=None)
    if latest and (latest.epoch > claim.epoch or not (latest.free or latest == seen)):
        with contextlib.suppress(FileNotFoundError):
            store.trash(claim.directory)
        return None
    for other in others:
        _evict(Claim(store, other.epoch, other.holder.run if other.holder else "unknown"))
    # Those of takers that were killed. One that is only slow finds its draft gone, and looks again.
    for leftover in store.home.glob(f"{_DRAFT}*"):
        with contextlib.suppress(OSError):
            store.trash(leftover)
    return claim


def _evict(old: Claim) -> None:
    """Remove the staging directory itself: NFS would follow a renamed one by its handle."""
    with contextlib.suppress(FileNotFoundError):
        old.store.abandon(old.staging)
    files.remove_tree(old.directory)
    if not old.taken_over():
        raise OSError(errno.EIO, "The claim before this one cannot be removed", str(old.directory))


def _epochs(store: Layout) -> list[int]:
    files.revalidate(store.base, store.link.parent, store.home.parent)
    names = absence.names_in(store.home)
    return [int(match[1]) for name in names if (match := re.fullmatch(r"claim-([0-9]{1,18})", name))]


def _read(store: Layout, epoch: int) -> ClaimState:
    directory = store.home / f"claim-{epoch}"
    holder = None
    with contextlib.suppress(FileNotFoundError, ValueError):
        holder = records.load(Holder, absence.checked(files.read_json, directory / "holder.json"))
    if holder and not holder.run.isalnum():
        holder = None
    beat = _word(directory / "beat")
    try:
        phase = ClaimPhase(_word(directory / "phase") or ClaimPhase.RUNNING)
    except ValueError:
        # It was read while it was being changed, or is a later release's. Either way the job is not free.
        phase = ClaimPhase.LEAVING
    return ClaimState(epoch, holder, beat, phase)


def _word(path: Path) -> str:
    def read(path: Path) -> str:
        with files.open_regular(path) as file:
            return file.read(_WIDTH).decode(errors="replace").strip(" \0")

    return absence.unless_absent(read, path) or ""
