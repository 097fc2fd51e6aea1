"""What a store says of a job, as plain values."""

from __future__ import annotations

import enum
import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from tardis.bundle.job import Job
from tardis.errors import ClaimError, StorageError
from tardis.linux.process import Process
from tardis.records import stored


class Location(str):
    """Where a store or one of its entries is, as shown and stored: an absolute path, or a bucket's URL."""

    @property
    def is_bucket(self) -> bool:
        return not self.startswith("/")

    @property
    def directory(self) -> Path:
        """Only for one that is no bucket."""
        assert not self.is_bucket
        return Path(self)


class ClaimPhase(enum.StrEnum):
    """What a claim's holder tells whoever wants the job next."""

    RUNNING = "running"
    CHECKPOINTING = "checkpointing"
    LEAVING = "leaving"
    RELEASED = "released"
    # Released by a job that exited 0. The next holder removes its checkpoint.
    FINISHED = "finished"


@stored("run host node process lease root container pod pod_created since", lease="lease_seconds")
@dataclass(frozen=True)
class Holder:
    run: str
    host: str
    node: str
    process: Process
    # For how long the claim outlasts its last renewal.
    lease_seconds: float
    # runc's root and the container's id. Both are empty for a `tardis` command.
    root: str = ""
    container: str = ""
    pod: str = ""
    # When that pod came to its node, or 0. It tells which pod of a Deployment replaces which.
    pod_created: float = 0
    # When its container was created, or 0.
    since: float = 0

    def __str__(self) -> str:
        who = f"container {self.container}" if self.container else "a tardis command"
        return f"{who}{f' of pod {self.pod}' if self.pod else ''} on {self.host}"


class ClaimState(NamedTuple):
    """A claim as it was at one moment."""

    epoch: int
    # None if it cannot be understood.
    holder: Holder | None
    # Changes with each renewal.
    beat: str
    phase: ClaimPhase

    @property
    def free(self) -> bool:
        return self.phase in (ClaimPhase.RELEASED, ClaimPhase.FINISHED)


def taken_over(job: Job, by: Holder | None) -> ClaimError:
    return ClaimError(f"the job {job} has been taken over{f' by {by}' if by else ''}", reason="claim_lost")


@stored("base job epoch run")
@dataclass(frozen=True)
class LeaseId:
    """All that another process needs in order to use a lease."""

    base: Location
    job: Job
    epoch: int
    run: str


@stored("message reason time left_behind node")
@dataclass(frozen=True)
class Note:
    """Why a checkpoint is not the current one."""

    message: str
    reason: str = ""
    time: float = 0
    # The job started afresh beside it for no fault of the checkpoint's, and has not caught up since.
    left_behind: bool = False
    node: str = ""

    @classmethod
    def now(cls, message: str, *, reason: str, left_behind: bool = False) -> Note:
        return cls(message, reason, time.time(), left_behind, os.uname().nodename)


KEPT = Note("it is kept in case a later one cannot be restored", reason="kept")


class WorkloadState(enum.StrEnum):
    ACTIVE = "active"
    SUSPENDED = "suspended"
    DELETED = "deleted"


@stored("state since")
class Standing(NamedTuple):
    """What has become of a pod's workload. That decides when the job's checkpoints expire."""

    state: WorkloadState = WorkloadState.ACTIVE
    since: float = 0


KEPT_AFTER_DELETION = 86400


@stored("restored crashes removed progress failures unhealthy standing needs_first_cpu is_reset")
@dataclass(frozen=True)
class History:
    """How a job's restores have gone. It is kept with the job, since the next may be on another node."""

    # The id of the checkpoint that was last restored.
    restored: str | None = None
    # Restores in a row after which the job crashed, unasked, before it got any further.
    crashes: int = 0
    # Set if `gc` has removed the job's current checkpoint, so that its next start is known to be no first.
    removed: Note | None = None
    # Seconds for which the job had run at the checkpoint that was last restored.
    progress: float | None = None
    # Restores in a row that failed, or were cut off, for a cause that is not known to be the node's.
    failures: int = 0
    # The id of a checkpoint of a pod that was ended for failing a probe, which asks for a fresh process.
    unhealthy: str | None = None
    standing: Standing = Standing()  # noqa: RUF009
    # It has died of an illegal instruction on a CPU that lacks features of the one that it started on.
    needs_first_cpu: bool = False
    # Its owner has had it start afresh, and it has had no container since.
    is_reset: bool = False


MAX_CRASHES = 3
MAX_FAILURES = 3
CRASH_WINDOW = 60


class Kind(enum.StrEnum):
    CURRENT = "current"
    # An earlier state of the job that the current checkpoint is of.
    KEPT = "kept"
    ASIDE = "set-aside"
    # Files that a restore wound back.
    SAVED = "saved-files"
    # The work directory of a job that finished, where that was on its node.
    RESULTS = "results"

    @property
    def is_checkpoint(self) -> bool:
        return self not in (Kind.SAVED, Kind.RESULTS)

    @classmethod
    def with_note(cls, note: Note | None) -> Kind:
        """Of a checkpoint that is not the current one."""
        return cls.KEPT if note and note.reason == KEPT.reason else cls.ASIDE


def name_for_files(kind: Kind, run: str) -> str:
    prefix = {Kind.SAVED: "saved", Kind.RESULTS: "results"}[kind]
    return f"{prefix}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{run[:6]}"


class Entry(NamedTuple):
    """One thing that a job has on its store."""

    kind: Kind
    name: str
    # Where it is, to be shown to people and scripts.
    location: Location
    # When its files were last changed, and when it became what `kind` says.
    modified: float
    placed: float
    note: Note | None = None
    # Somebody put it there by hand, so it may be the output of plain runc, which has no manifest.
    is_foreign: bool = False


class Draft(NamedTuple):
    """A checkpoint that is being written. It goes with the lease that began it, unless it is committed."""

    name: str


class Head(NamedTuple):
    """All that a job has on its store, short of the bytes."""

    current: Entry | None
    # All oldest first. `saved` has results too.
    aside: tuple[Entry, ...]
    saved: tuple[Entry, ...]
    claim: ClaimState | None
    # Seconds since the claim was renewed. Two clocks go into this, so it never decides who holds a job.
    silence: float
    history: History
    # Set if something that is not Tardis's is where the current checkpoint goes.
    obstruction: str | None = None
    kept: tuple[Entry, ...] = ()

    def current_or_refuse(self) -> Entry | None:
        """For whoever is about to use or replace the current checkpoint."""
        if self.obstruction:
            hint = "Move it away, or give the job another name"
            raise StorageError(self.obstruction, hint=hint, reason="path_refused")
        return self.current
