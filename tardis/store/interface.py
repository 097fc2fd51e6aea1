"""What every kind of store does. tests/store/test_contract.py holds each kind to it.

Every method has the store's deadline, and raises StorageError if the store fails or stalls. It may run in a
forked worker, so a `work` that is passed in can only answer by what it returns or raises.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import BinaryIO, Protocol, TypeVar

from tardis.bundle.job import Job
from tardis.errors import TardisError
from tardis.store.model import (
    ClaimPhase,
    ClaimState,
    Draft,
    Entry,
    Head,
    History,
    Holder,
    Kind,
    LeaseId,
    Location,
    Note,
)
from tardis.store.renewal import Renewer

T = TypeVar("T")
R = TypeVar("R")
Bytes = bytes | bytearray | memoryview
T_co = TypeVar("T_co", covariant=True)


class Named(Protocol):
    """An Entry, or anything else that says which one is meant."""

    @property
    def kind(self) -> Kind: ...

    @property
    def name(self) -> str: ...


class Blobs(Protocol):
    """The files of one checkpoint. Only a `work` that a store runs gets these, and they raise OSError."""

    @property
    def directory(self) -> Path | None:
        """Where they are plain files, if they are."""

    def names(self) -> list[str]: ...

    def has(self, name: str) -> bool: ...

    def size(self) -> int:
        """Of all of them."""

    def open(self, name: str) -> BinaryIO:
        """For reading any range. Raises FileNotFoundError, or NotABlobError."""

    def read(self, name: str, offset: int, size: int, *, uncached: bool = False) -> Bytes:
        """One range, or as much of it as there is. With `uncached`, not from what this node remembers."""

    def tags(self) -> dict[str, str]:
        """For each name, a word that changes if the blob is written to."""

    def can_share(self, source: Blobs) -> bool: ...

    def share(self, source: Blobs, names: Collection[str]) -> None:
        """Give a draft these blobs of another checkpoint of its job, without a copy. Call it once.

        They keep their tags, and stay for as long as any checkpoint has them.
        """

    def remove(self, name: str) -> None:
        """One that was created in this draft."""

    def create(self, name: str) -> AbstractContextManager[Callable[[Bytes], None]]:
        """Yields the function that appends to a new blob. It is durable once the block has ended."""

    def put(self, name: str, data: bytes) -> None:
        """Add or replace a small blob, durably and in one step."""

    def free_space(self) -> int | None: ...


class NotABlobError(OSError):
    """The name stands for a link, a directory or a device."""


class Writing(Protocol[T_co]):
    """Work on a draft that goes on beside its caller."""

    def result(self, timeout: float, late: TardisError) -> T_co:
        """Raises `late` after `timeout`, however well the work is getting on."""

    def check(self) -> None:
        """Without waiting, raise what `result` would if the work has failed or stalled."""

    def abandon(self) -> None: ...


class Lease(Protocol):
    """One holder's claim on a job, and the changes that only a holder may make.

    They are fenced: once another has taken the job over, none has any effect, however late it arrives.
    """

    @property
    def id(self) -> LeaseId: ...

    @property
    def store(self) -> JobStore: ...

    def is_held(self) -> bool:
        """False once the job has been taken over. A released lease is held until then."""

    def check(self) -> None:
        """Raise ClaimError, which names the new holder, if the job has been taken over."""

    def confirm(self) -> None:
        """Renew the lease, or raise ClaimError. Call just before a change that the store cannot fence."""

    def keep_alive(self, seconds: float, renewed: Callable[[float], None] | None = None) -> Renewer:
        """Start the thread that renews a lease of that length. `renewed` is told when each renewal began."""

    def announce(self, phase: ClaimPhase) -> None: ...

    def release(self) -> None:
        """Drop any draft and free the job. If the job has nothing on the store, no trace of it stays."""

    def begin(self, kind: Kind = Kind.CURRENT, phase: ClaimPhase | None = None) -> Draft:
        """Of what is to become an entry of that kind, in place of any draft that was left unfinished.

        `phase` is announced with it, which saves a bucket a write.
        """

    def abandon(self) -> None:
        """Drop any draft, and finish any removal that was cut off."""

    def write(self, target: Draft | Named, work: Callable[[Blobs], T], keep: int | None = None) -> T:
        """Run `work`, which may use the descriptor `keep`, on a draft or a checkpoint in a directory."""

    def start_writing(
        self, draft: Draft, work: Callable[[Blobs], T], keep: int | None = None
    ) -> Writing[T]: ...

    def local_directory(self, draft: Draft, near: Path) -> Path | None:
        """See JobStore.local_directory."""

    def commit(self, checkpoint: Draft | Named, *, keep: Note | None, most_kept: int | None = None) -> Entry:
        """Make a draft, or an earlier checkpoint, the current one, in one step.

        The one before it is set aside with the note `keep`, or without that is removed. With the note
        KEPT it is kept, as one to fall back on. Kept ones beyond the newest `most_kept` are removed.
        """

    def replace(self, entry: Entry, draft: Draft) -> Entry:
        """Give a draft the entry's kind and note, and remove the entry. One of the two is always there."""

    def set_aside(self, note: Note) -> None:
        """Leave the job without a current checkpoint, and keep that one."""

    def annotate(self, entry: Named, note: Note) -> None:
        """Replace the note of an earlier checkpoint. It may be lost, unless it is `left_behind`."""

    def remove(self, entry: Named) -> None:
        """`purge` frees its space."""

    def save_files(self, paths: Sequence[Path]) -> Location:
        """Keep copies of this node's files as a new entry, and return its location."""

    def file(self, draft: Draft, kind: Kind) -> Entry:
        """Make a draft that is no checkpoint an entry of that kind."""

    def write_history(self, history: History) -> None:
        """A full disk must not stop a restore, so a failure here only loses the count."""


class JobStore(Protocol):
    """One job's part of a store."""

    @property
    def job(self) -> Job: ...

    @property
    def base(self) -> Location:
        """Names the whole store."""

    @property
    def location(self) -> Location:
        """Where the job's current checkpoint is, or would be, to be shown to people and scripts."""

    def together(self, work: Callable[[], T], keep: int | None = None) -> T:
        """Run several calls in one worker, which is quicker than one for each."""

    def prepare(self) -> None:
        """Make room for the job, or refuse a place that others could have written to."""

    def is_shared(self) -> bool:
        """Whether other nodes can reach it, as far as the store itself can tell."""

    def head(self) -> Head:
        """As it is now, whatever this node has seen before."""

    def claim(self) -> ClaimState | None:
        """Cheap enough to poll. Only `head` and `acquire` prove that there is none."""

    def acquire(
        self,
        me: Holder,
        lives: Callable[[Holder], bool | None],
        wait: float,
        grace: float,
        *,
        borrow: bool = False,
    ) -> tuple[Lease, ClaimState | None]:
        """The job's lease, and the claim that it replaces. Raises ClaimError, which names the holder.

        `lives` says whether a holder is alive, or None if this node cannot see it. This waits `wait`
        seconds for a holder that is on its way out, `grace` for one that runs on, and a whole lease for one
        that is silent. With `borrow`, a store that has no room for a new claim lends the last holder's.
        """

    def lease(self, epoch: int, run: str) -> Lease:
        """One that was acquired earlier. This asks the store nothing."""

    def read(self, entry: Named, work: Callable[[Blobs], T], keep: int | None = None) -> T:
        """Without the lease, the entry may be removed while `work` runs."""

    def local_directory(self, near: Path) -> Path | None:
        """Where CRIU may use the current checkpoint in place, if that is as quick as the disk of `near`."""

    def is_current_at(self, path: Path) -> bool:
        """Whether a path that a caller has named leads to the current checkpoint."""

    def discard(self, entry: Named) -> None:
        """Remove saved files, or a checkpoint that has its note, without the lease: no holder uses those."""

    def clear_damage(self) -> None:
        """If the head's obstruction is a damaged file of Tardis's own, drop it. Only results are kept."""

    def purge(self) -> None:
        """Free the space of what was removed. This can take long, and shows no progress."""


class Store(Protocol):
    """All the jobs in one place."""

    @property
    def base(self) -> Location: ...

    def together(self, work: Callable[[], T]) -> T:
        """See JobStore.together."""

    def jobs(self) -> list[JobStore]:
        """Every job that has anything here."""

    def each(self, work: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """Like `map`, and several at a time where that is quicker."""

    def purge(self, patience: float, job: Job | None = None) -> None:
        """Free the space of what was removed, at least of `job`. Each removal gets `patience` seconds."""

    def take_turn(self, chore: str, every: float) -> bool:
        """Whether this node is to do a chore that one node can do for all, once in so many seconds."""
