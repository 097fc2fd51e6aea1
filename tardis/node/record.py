"""What Tardis knows of one container. A record is changed only by the functions of `transitions`."""

from __future__ import annotations

import enum
import signal
import time
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from tardis import files
from tardis.bundle.job import Job, Pod
from tardis.bundle.options import Options
from tardis.linux.process import Process
from tardis.records import stored
from tardis.runc import status
from tardis.runc.call import Runc
from tardis.storage.base import JobStorage
from tardis.store.model import LeaseId

# In place of a checkpoint's id: the container was restored from the output of plain runc, which has none.
NO_MANIFEST = ""


class Phase(enum.Enum):
    """Where a container is in its life. docs/internals/architecture.md has the diagram."""

    # Its process is not known yet.
    CREATING = enum.auto()
    RESTORING = enum.auto()
    RUNNING = enum.auto()
    CHECKPOINTING = enum.auto()
    # The agent has frozen it, because it could not renew the claim.
    FENCED = enum.auto()
    # It has been told to stop, and may well run on.
    STOPPING = enum.auto()
    # A checkpoint or the loss of its claim has ended it, and the agent has yet to see its exit.
    ENDING = enum.auto()
    # It still has the job's claim.
    EXITED = enum.auto()
    # Another container may have the job. This one only waits for its engine's `delete`.
    RELEASED = enum.auto()


class Trigger(enum.StrEnum):
    """What asked for a checkpoint."""

    ENGINE = "engine"
    STOP = "stop"
    NOTICE = "notice"
    INTERVAL = "interval"
    MANUAL = "manual"
    SHUTDOWN = "shutdown"
    # `tardis check`, whose dump is thrown away.
    CHECK = "check"
    # AWS's warning that a notice is likely.
    REBALANCE = "rebalance"
    # Another member of the group has asked for one, and not by its timer.
    GROUP = "group"

    @property
    def gives_way(self) -> bool:
        """To a last checkpoint of the same container, and to others that somebody waits for."""
        return self in (Trigger.INTERVAL, Trigger.CHECK, Trigger.REBALANCE)


class OperationKind(enum.StrEnum):
    CHECKPOINT = "checkpoint"
    RESTORE = "restore"


class Step(enum.StrEnum):
    """How far an operation has got: it has yet to send anything, CRIU has the processes, or they run."""

    WAITING = "waiting"
    DUMPING = "dumping"
    STORING = "storing"


class Work(enum.StrEnum):
    """How the exec'd commands that a checkpoint holds have ended. Under Guardian they are the job."""

    DONE = "done"
    # They were done, and another command has been started since.
    RESUMED = "resumed"
    FAILED = "failed"


class Joining(enum.StrEnum):
    """What makes a container a member."""

    ALWAYS = "always"
    # A connection to another pod that has this scope.
    BY_TALKING = "by_talking"
    # Another enabled container in its pod.
    BY_POD = "by_pod"


@stored("name joining")
class Scope(NamedTuple):
    """A group that a container may come to belong to."""

    name: str
    joining: Joining


@stored("checkpoint since is_ready is_restored stays_paused")
class Standstill(NamedTuple):
    """The job stays frozen at its group's checkpoint until all members are there."""

    checkpoint: str
    since: float
    # The container has its network, and has been given all that a restore gives it.
    is_ready: bool = False
    is_restored: bool = False
    # Its engine had paused it.
    stays_paused: bool = False


@stored("root id")
@dataclass(frozen=True)
class Container:
    """What runc sees."""

    root: Path
    id: str

    @property
    def namespace(self) -> str:
        return self.root.name or "runc"

    def __str__(self) -> str:
        return f"{self.namespace}/{self.id}"

    @property
    def marker(self) -> Path:
        """The record beside runc's state, where the script tardis-runc looks for it. A reboot takes it."""
        return self.root / f".tardis-{self.id}"

    @property
    def renewal_stamp(self) -> Path:
        """Its mtime is when the container's claim was last renewed, in seconds since the boot."""
        return self.root / f".tardis+renewed-{self.id}"

    @property
    def pre_stop_pattern(self) -> Path:
        """The text by which the script tardis-runc knows the `exec` of the container's preStop hook."""
        return self.root / f".tardis+hook-{self.id}"

    @property
    def pre_stop_stamp(self) -> Path:
        """That script makes this file when the hook runs."""
        return self.root / f".tardis+hooked-{self.id}"

    @property
    def probe_patterns(self) -> Path:
        """The texts by which that script knows the execs that it answers for a job at a standstill."""
        return self.root / f".tardis+probes-{self.id}"

    @property
    def exec_stamp(self) -> Path:
        """If it is there, the command of each `exec` is one to save, unless the exec says otherwise."""
        return self.root / f".tardis+exec-{self.id}"

    @property
    def key(self) -> str:
        """Two roots can end in the same namespace, as Docker's and containerd's `moby` do."""
        name = f"{files.encode_name(self.namespace)[:64]}_{files.encode_name(self.id)[:128]}"
        return f"{name}_{zlib.crc32(bytes(self.root / self.id)):08x}"


@stored("kind owner runc was_paused images trigger step")
@dataclass(frozen=True)
class Operation:
    """A checkpoint or restore that is under way. If its owner dies, the next call clears up after it."""

    kind: OperationKind
    owner: Process
    runc: Process | None = None
    was_paused: bool = False
    images: Path | None = None
    trigger: Trigger | None = None
    step: Step = Step.DUMPING


@stored("memory size change frozen seconds")
class Pace(NamedTuple):
    """What the container's latest checkpoint has shown."""

    # The bytes that the job had in memory, and those that the checkpoint has.
    memory: int
    size: int
    # Stored bytes for each second since the checkpoint before, if there was one.
    change: float | None
    frozen: float
    seconds: float


@stored(
    "container runc bundle volume options pod run created creator containerd epoch lease shared init "
    "operation checkpoint checkpoint_time restored_at skip_start skip_resume stop_requested "
    "signalled_at fenced exit_code exited_at released detached stays_paused progress_before "
    "start_due at_risk cpu_baseline is_interchangeable stop_lapses_at has_unseen_hook thawed_at "
    "is_on_probation fetcher pace image_id work scopes group standstill routing first_cpu workload is_owned",
    skip_resume="ended_by_checkpoint",
    volume="storage",
    lease="lease_seconds",
)
@dataclass(frozen=True)
class Record:
    container: Container
    runc: Runc
    bundle: Path
    storage: JobStorage
    options: Options
    pod: Pod | None
    # Tells this container from earlier ones of the same id or job.
    run: str
    created: float
    creator: Process
    containerd: str | None = None
    # Of the job's claim. 0 until it is held.
    epoch: int = 0
    lease_seconds: float = 0
    # Whether other nodes can reach the store.
    shared: bool = False
    init: Process | None = None
    operation: Operation | None = None
    # The checkpoint that this container was restored from or last took, and when that was taken.
    checkpoint: str | None = None
    checkpoint_time: float | None = None
    restored_at: float | None = None
    # A restore has started the container, and the engine's `start` is still to come.
    skip_start: bool = False
    # The engine's `resume` is skipped after that.
    ended_by_checkpoint: bool = False
    stop_requested: bool = False
    signalled_at: float | None = None
    # The agent froze the container, because it could not renew the claim.
    fenced: bool = False
    exit_code: int | None = None
    exited_at: float | None = None
    released: bool = False
    # The job's storage is being detached, or has been.
    detached: bool = False
    # It was paused when the agent fenced it, and is to stay so afterwards.
    stays_paused: bool = False
    # Seconds for which the job had run before this container. None if its checkpoint did not say.
    progress_before: float | None = None
    # The restore has left something for the engine's `start` to do.
    start_due: bool = False
    # The kinds of finding that put the job at risk, at its last checkpoint or check.
    at_risk: tuple[str, ...] = ()
    # The level that the job's processes were started under, which a later container's variable cannot change.
    cpu_baseline: str | None = None
    # It is a Deployment's replica or a Job's worker without an index, so any new one may carry it on.
    is_interchangeable: bool = False
    # When the request to stop ends, if it came by a signal that the job may well outlive.
    stop_lapses_at: float | None = None
    # It has a preStop hook that does not pass through runc, and so may have run.
    has_unseen_hook: bool = False
    # The end of the last freeze of Tardis's that was long enough to fail a probe.
    thawed_at: float | None = None
    # It was restored after a restart that such a freeze may have caused.
    is_on_probation: bool = False
    # The process that puts the job's memory in, until all of that is there.
    fetcher: Process | None = None
    pace: Pace | None = None
    # What its engine calls the content of its image, once the agent has asked.
    image_id: str | None = None
    work: Work | None = None
    # Widest first, and the name of the one that it has joined.
    scopes: tuple[Scope, ...] = ()
    group: str | None = None
    standstill: Standstill | None = None
    # The digest of the members' addresses that its network translates.
    routing: str = ""
    # The features of the CPU on which a job with a baseline started.
    first_cpu: tuple[str, ...] = ()
    # Of a pod, such as Job/train.
    workload: str = ""
    # The job is named after that workload, so no pod of another one carries it on.
    is_owned: bool = False

    @property
    def job(self) -> Job:
        return self.storage.job

    @property
    def lease_id(self) -> LeaseId:
        return LeaseId(self.storage.store, self.job, self.epoch, self.run)

    @property
    def phase(self) -> Phase:
        if self.exited_at:
            return Phase.RELEASED if self.released else Phase.EXITED
        if self.operation and self.operation.kind == OperationKind.RESTORE:
            return Phase.RESTORING
        if not self.init:
            return Phase.CREATING
        if self.fenced and not self.released:
            return Phase.FENCED
        if self.operation:
            return Phase.CHECKPOINTING
        if self.ended_by_checkpoint or self.released:
            return Phase.ENDING
        return Phase.STOPPING if self.stop_requested else Phase.RUNNING

    @property
    def has_exited(self) -> bool:
        return self.phase in (Phase.EXITED, Phase.RELEASED)

    @property
    def has_process(self) -> bool:
        """Its process is known, and its exit is not. `alive` asks the kernel instead."""
        return self.init is not None and not self.has_exited

    @property
    def has_claimed(self) -> bool:
        return self.epoch > 0

    @property
    def holds_claim(self) -> bool:
        return self.has_claimed and not self.released

    @property
    def was_asked_to_end(self) -> bool:
        return self.stop_requested or self.ended_by_checkpoint

    @property
    def finished(self) -> bool:
        """A job that exits politely when it is told to stop has not finished."""
        if self.work == Work.DONE:
            return not self.ended_by_checkpoint
        return self.exit_code == 0 and not self.was_asked_to_end

    @property
    def progress(self) -> float | None:
        """Seconds for which the job has run, in this container and in those that it was restored from."""
        here = max(time.time() - (self.restored_at or self.created), 0)
        return None if self.progress_before is None else self.progress_before + here

    @property
    def unsaved_since(self) -> float:
        """When the job began the work that no checkpoint has."""
        return max(self.checkpoint_time or 0, self.restored_at or self.created)

    @property
    def is_named(self) -> bool:
        """By its own TARDIS_JOB, and not after its pod or its workload."""
        return bool(self.options.job) and not self.is_owned

    @property
    def stop_signals(self) -> set[int]:
        return {signal.SIGINT, signal.SIGQUIT, signal.SIGKILL, signal.SIGTERM, self.options.stop_signal}

    def status(self) -> status.Status | None:
        """runc's view, while the container's init lives."""
        return status.running(self.container.root, self.container.id)

    def alive(self) -> bool:
        """Whether the job runs in this container, or is about to."""
        if self.init:
            return self.init.alive()
        helper = self.operation and self.operation.runc
        return self.creator.alive() or bool(helper and helper.alive()) or self.status() is not None

    def is_forgotten(self) -> bool:
        """containerd has removed its bundle, and so calls no `delete` again, even if the last was cut off."""
        return bool(self.containerd and self.has_exited) and not self.bundle.exists()

    def log_fields(self) -> dict[str, object]:
        return {
            "namespace": self.container.namespace,
            "container": self.container.id,
            "job": str(self.job),
            "pod_namespace": self.pod and self.pod.namespace,
            "pod_name": self.pod and self.pod.name,
            "pod_uid": (self.pod and self.pod.uid) or None,
        }
