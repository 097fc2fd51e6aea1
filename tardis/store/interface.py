"""What every kind of store does. tests/store/test_contract.py holds each kind to it.

A kind implements the abstract methods, and the others are built on those. Every method has the store's
deadline, and raises StorageError if the store fails or stalls. A `work` that is passed in answers only by
what it returns or raises, and the one open file that it may use is `keep`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Protocol, TypeVar

from tardis import log
from tardis.bundle.job import Job
from tardis.linux import mounts
from tardis.store import model
from tardis.store.blobs import Blobs
from tardis.store.deadline import OnStore, Writing, on_store, with_deadline
from tardis.store.model import ClaimPhase, ClaimState, Draft, Entry, Head, Holder, Kind, Location, Note
from tardis.store.renewal import Outcome, Renewer

T = TypeVar("T")
R = TypeVar("R")
Lives = Callable[[Holder], bool | None]


class Named(Protocol):
    """An Entry, or anything else that says which one is meant."""

    @property
    def kind(self) -> Kind: ...

    @property
    def name(self) -> str: ...


class Lease(OnStore, ABC):
    """One holder's claim on a job, and the changes that only a holder may make.

    Once another has taken the job over, none of them has any effect, however late it arrives.
    """

    def __init__(self, store: JobStore, epoch: int, run: str) -> None:
        super().__init__(store.base, store.timeout)
        self.store, self.id = store, model.LeaseId(store.base, store.job, epoch, run)

    @abstractmethod
    def is_held(self) -> bool:
        """False once the job has been taken over. A released lease is held until then."""

    @abstractmethod
    def confirm(self) -> None:
        """Renew the lease, or raise ClaimError. Call just before a change that the store cannot refuse."""

    @abstractmethod
    def announce(self, phase: ClaimPhase) -> None: ...

    @abstractmethod
    def release(self) -> None:
        """Drop any draft and free the job. If the job has nothing on the store, no trace of it stays."""

    @abstractmethod
    def begin(self, kind: Kind = Kind.CURRENT, phase: ClaimPhase | None = None) -> Draft:
        """Of what is to become an entry of that kind, in place of any draft that was left unfinished.

        `phase` is announced with it, which saves a bucket a write.
        """

    @abstractmethod
    def abandon(self) -> None:
        """Drop any draft, and finish any removal that was cut off."""

    @abstractmethod
    def commit(self, checkpoint: Draft | Named, *, keep: Note | None, most_kept: int | None = None) -> Entry:
        """Make a draft, or an earlier checkpoint, the current one, in one step.

        The one before it is set aside with the note `keep`, or without that is removed. With the note
        KEPT it is kept, as one to fall back on. Kept ones beyond the newest `most_kept` are removed.
        """

    @abstractmethod
    def replace(self, entry: Entry, draft: Draft) -> Entry:
        """Give a draft the entry's kind and note, and remove the entry. One of the two is always there."""

    @abstractmethod
    def file(self, draft: Draft, kind: Kind) -> Entry:
        """Make a draft that is no checkpoint an entry of that kind."""

    @abstractmethod
    def set_aside(self, note: Note) -> None:
        """Leave the job without a current checkpoint, and keep that one."""

    @abstractmethod
    def annotate(self, entry: Named, note: Note) -> None:
        """Replace the note of an earlier checkpoint. It may be lost, unless it is `left_behind`."""

    @abstractmethod
    def remove(self, entry: Named) -> None:
        """`purge` frees its space."""

    @abstractmethod
    def write_history(self, history: model.History) -> None:
        """A full disk must not stop a restore, so a failure here only loses the count."""

    @abstractmethod
    def _renew(self, seconds: float) -> Outcome:
        """One try at renewing a lease of that length, from a thread and without the store's deadline."""

    @abstractmethod
    def _blobs(self, target: Draft | Named) -> Blobs:
        """For writing."""

    @with_deadline
    def check(self) -> None:
        """Raise ClaimError, which names the new holder, if the job has been taken over."""
        if not self.is_held():
            now = self.store.claim()
            raise model.taken_over(self.store.job, now.holder if now else None)

    def keep_alive(self, seconds: float, renewed: Callable[[float], None] | None = None) -> Renewer:
        """Start the thread that renews a lease of that length. `renewed` is told when each renewal began."""
        (renewer := Renewer(partial(self._renew, seconds), seconds, renewed)).start()
        return renewer

    def write(self, target: Draft | Named, work: Callable[[Blobs], T], keep: int | None = None) -> T:
        """Run `work` on a draft, or on a checkpoint in a directory."""
        return on_store(self, lambda: work(self._blobs(target)), keep)

    def start_writing(self, draft: Draft, work: Callable[[Blobs], T], keep: int | None = None) -> Writing[T]:
        return Writing(self, lambda: work(self._blobs(draft)), keep, self.check)

    def local_directory(self, draft: Draft, near: Path) -> Path | None:
        """Where CRIU may write the draft in place, if that is as quick as the disk of `near`."""
        return self.store.local_directory(near) and self.write(draft, lambda blobs: blobs.directory)

    def _log_set_aside(self, name: str, location: object, note: Note) -> None:
        if Kind.with_note(note) == Kind.ASIDE:
            message = f"a checkpoint was set aside as {name}: {note.message}"
            hint = "`tardis recover` brings it back"
            log.warning("checkpoint.set_aside", message, reason=note.reason, path=location, hint=hint)


class JobStore(OnStore, ABC):
    """One job's part of a store."""

    def __init__(self, base: Location, timeout: float | None, job: Job) -> None:
        super().__init__(base, timeout)
        self.job = job

    @property
    @abstractmethod
    def location(self) -> Location:
        """Where the job's current checkpoint is, or would be, to be shown to people and scripts."""

    @abstractmethod
    def prepare(self) -> None:
        """Make room for the job, or refuse a place that others could have written to."""

    @abstractmethod
    def head(self) -> Head:
        """As it is now, whatever this node has seen before."""

    @abstractmethod
    def claim(self) -> ClaimState | None:
        """Cheap enough to poll. Only `head` and `acquire` prove that there is none."""

    @abstractmethod
    def acquire(
        self, me: Holder, lives: Lives, wait: float, grace: float, *, borrow: bool = False
    ) -> tuple[Lease, ClaimState | None]:
        """The job's lease, and the claim that it replaces. Raises ClaimError, which names the holder.

        `lives` says whether a holder is alive, or None if this node cannot see it. This waits `wait`
        seconds for a holder that is on its way out, `grace` for one that runs on, and a silent one's
        `lease_seconds`. With `borrow`, a store that has no room for a new claim lends the last holder's.
        """

    @abstractmethod
    def lease(self, epoch: int, run: str) -> Lease:
        """One that was acquired earlier. This asks the store nothing."""

    @abstractmethod
    def discard(self, entry: Named) -> None:
        """Remove saved files, or a checkpoint that has its note, without the lease: no holder uses those."""

    @abstractmethod
    def clear_damage(self) -> None:
        """If the head's obstruction is a damaged file of Tardis's own, drop it. Only results are kept."""

    @abstractmethod
    def purge(self) -> None:
        """Free the space of what was removed. This can take long, and shows no progress."""

    @abstractmethod
    def _blobs(self, entry: Named) -> Blobs:
        """For reading."""

    def read(self, entry: Named, work: Callable[[Blobs], T], keep: int | None = None) -> T:
        """Without the lease, the entry may be removed while `work` runs."""
        return on_store(self, lambda: work(self._blobs(entry)), keep)

    def is_shared(self) -> bool:
        """Whether other nodes can reach it, as far as the store itself can tell."""
        return self.base.is_bucket or on_store(self, lambda: mounts.holding(self.base.directory).is_network)

    def local_directory(self, near: Path) -> Path | None:
        """Where CRIU may use the current checkpoint in place, if that is as quick as the disk of `near`."""

        def is_as_quick() -> bool:
            base = self.base.directory
            return base.stat().st_dev == near.stat().st_dev or mounts.holding(base).type == "tmpfs"

        return self.location.directory if not self.base.is_bucket and on_store(self, is_as_quick) else None

    def is_current_at(self, path: Path) -> bool:
        """Whether a path that a caller has named leads to the current checkpoint."""

        def look() -> bool:
            current = self.head().current_or_refuse()
            return bool(current) and path.resolve() == self.location.directory.resolve()

        return not self.base.is_bucket and on_store(self, look)


class Store(OnStore, ABC):
    """All the jobs in one place."""

    @abstractmethod
    def jobs(self) -> list[JobStore]:
        """Every job that has anything here."""

    @abstractmethod
    def groups(self) -> list[tuple[str, str]]:
        """The namespace and the name of every group that has a board here."""

    @abstractmethod
    def each(self, work: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """Like `map`, and several at a time where that is quicker."""

    @abstractmethod
    def purge(self, patience: float, job: Job | None = None) -> None:
        """Free the space of what was removed, at least of `job`. Each removal gets `patience` seconds."""

    @abstractmethod
    def take_turn(self, chore: str, every: float) -> bool:
        """Whether this node is to do a chore that one node can do for all, once in so many seconds."""
