"""The job's own writes to volumes that are not saved with it. A restore undoes those since its checkpoint."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from tardis import log
from tardis.bundle import edits
from tardis.bundle.config import Bundle
from tardis.carry import details
from tardis.carry.base import Check, Files, Repair
from tardis.carry.blame import shorten
from tardis.carry.files import claim_checks, watchers
from tardis.carry.files.plan import Plan
from tardis.checkpoint.findings import Finding, Verdict
from tardis.errors import CheckpointError, ClaimError, Reason, RestoreError, reason_of
from tardis.linux import libc, worker
from tardis.linux.process import Process
from tardis.node.context import Node
from tardis.node.record import Trigger
from tardis.records import stored
from tardis.store.interface import Lease
from tardis.store.model import LeaseId
from tardis.undo import REMEDY, link, masks
from tardis.undo.place import Site
from tardis.undo.volumes import Marked, Watched

if TYPE_CHECKING:
    from tardis.carry.situation import Restoring, Saving

T = TypeVar("T")
_DETAILS = "writes"
# For how long a checkpoint waits for links to new files, and a restore for the last container's watcher.
_LINKING, _PREDECESSOR = 60, 10


@stored("mark volumes")
class Marks(NamedTuple):
    # What the undo records call the checkpoint.
    mark: str
    # By destination.
    volumes: dict[str, Marked]


@stored("mark volumes journals")
class WoundBack(NamedTuple):
    """In the undo directory: the volumes that a restore works on, and the journal that is next on each."""

    mark: str
    volumes: tuple[Watched, ...]
    journals: tuple[int, ...]


def is_recorded(images: Path) -> bool:
    """Whether the release that took a checkpoint kept undo records."""
    return (images / f"{_DETAILS}.json").exists()


class Writes(Check, Repair):
    def __init__(self) -> None:
        self._mark = os.urandom(8).hex()
        self._volumes: list[Watched] = []
        # Why a volume has no watcher, by destination.
        self._problems: dict[str, str] = {}
        self._risks: list[tuple[str, str]] = []
        # Where the container would see an undo record.
        self._masks: list[str] = []

    def prepare(self, saving: Saving) -> None:
        """See that each volume has a watcher, and have it link the job's new files."""
        record, node = saving.record, saving.node
        repeatable, init = record.options.repeatable_writes, saving.running.init
        for volume in watchers.volumes_of(saving.bundle, repeatable, str(record.job), node):
            if (state := _ping(volume, node)).get("init") != init.pid:
                if problem := watchers.start(record, volume, init, node):
                    self._problems[volume.destination] = problem
                    continue
                state = _ping(volume, node)
            self._volumes.append(volume)
            self._masks += [volume.shown_as(inside)] if (inside := state.get("inside")) else []
            if saving.leaves_running and saving.trigger != Trigger.CHECK:
                with contextlib.suppress(CheckpointError):
                    _ask(volume, saving.node, min(saving.deadline.left / 4, _LINKING), "prepare")

    def ask_for_risks(self, saving: Saving) -> None:
        """A frozen job may have a directory locked that the watcher needs."""
        for volume in self._volumes:
            answer = _ask(volume, saving.node, saving.deadline.left, "risks")
            self._risks += [(volume.shown_as(path), why) for path, why in answer["risks"]]

    def inspect(self, saving: Saving) -> Iterator[Finding]:
        risks = [*self._problems.items(), *self._risks]
        for path, why in risks if saving.record.options.checkpoint_interval or saving.leaves_running else ():
            message = f"after a crash, the job's writes to {shorten(path)} could not be undone: {why}"
            yield Finding("writes", Verdict.LOST, message, REMEDY, shorten(path))

    @contextlib.contextmanager
    def during_dump(self, saving: Saving) -> Iterator[None]:
        try:
            for path in self._masks:
                masks.uncover(saving.pid, path)
            yield
        finally:
            _cover(saving.pid, self._masks)

    def note(self, saving: Saving) -> None:
        marked = {destination: Marked(problem=why) for destination, why in self._problems.items()}
        for volume in self._volumes if saving.trigger != Trigger.CHECK else ():
            ends = not saving.leaves_running
            answer = _ask(volume, saving.node, saving.deadline.left, "mark", checkpoint=self._mark, ends=ends)
            marked[volume.destination] = Marked(answer["is_recorded"], tuple(answer["own"]))
        details.write(saving.images, _DETAILS, Marks(self._mark, marked))

    def make_durable(self, saving: Saving) -> None:
        """What the job wrote before the checkpoint must outlast its node."""
        work = edits.added_workdir(saving.bundle.spec).get("source")
        written = {each.root for each in self._volumes if _ping(each, saving.node).get("is_recorded", True)}
        for path in written | ({Path(work)} if work and not saving.record.storage.store.is_bucket else set()):
            try:
                libc.sync_file_system(os.open(path, os.O_RDONLY | os.O_DIRECTORY))
            except PermissionError:
                os.sync()  # A server that squashes root may not let us in.
            except OSError as error:
                raise CheckpointError(f"{path} cannot be written: {error}", reason=reason_of(error)) from None

    def committed(self, saving: Saving, kept: int) -> None:
        fate = {"ends": not saving.leaves_running, "kept": kept, "max_age": saving.node.gc_max_age}
        for volume in self._volumes:
            timeout = min(saving.deadline.left, 5)
            _ask(volume, saving.node, timeout, "committed", checkpoint=self._mark, **fate)


class UndoneWrites(Files):
    def put_in(self, plan: Plan, bundle: Bundle, undo_dir: Path) -> None:
        node, checkpoint = Node.load(), plan.restored
        if not (checkpoint and (found := watchers.volumes_of(bundle, plan.repeatable, checkpoint.job, node))):
            return
        from tardis.undo import journal, restoring

        then = details.read(plan.checkpoint, _DETAILS, Marks) or Marks(checkpoint.id, {})
        for volume in found:
            if not link.has_ended(volume, node.state_dir, _PREDECESSOR):
                raise RestoreError(f"the last container still has {volume.destination}", reason=Reason.BUSY)
        journals = (
            _on(each, node, None, lambda place, _: journal.UndoRecord(place).next_number()) for each in found
        )
        details.write(undo_dir, _DETAILS, WoundBack(then.mark, (*found,), (*journals,)), durable=True)
        has_run_on, lease = (
            checkpoint.left_running or checkpoint.was_restored,
            claim_checks.lease_for_restore(plan),
        )
        for volume in found:
            marked, is_work = (
                then.volumes.get(volume.destination),
                plan.work and plan.work.resolve() == volume.root,
            )
            work = partial(
                restoring.wind_back, then.mark, marked, plan.open_files if is_work else {}, has_run_on
            )
            if newer := _on(volume, node, lease, work):
                message = f"the job's writes to {volume.destination} since the checkpoint were undone"
                log.info("restore.writes_undone", message, path=newer)

    def roll_back(self, plan: Plan, undo_dir: Path, bundle: Bundle | None, held: LeaseId | None) -> None:
        if not (done := details.read(undo_dir, _DETAILS, WoundBack)):
            return
        from tardis.undo import restoring

        node, lease = Node.load(), claim_checks.lease_for_rollback(plan, held)
        for volume, number in zip(done.volumes, done.journals, strict=True):
            link.has_ended(volume, node.state_dir, _PREDECESSOR)
            # The job's next container does this itself, on whatever node it is.
            with contextlib.suppress(ClaimError, FileNotFoundError):
                _on(volume, node, lease, partial(restoring.take_back, number))


def watch_again(restoring: Restoring, pid: int, undo_dir: Path, launches: list[link.Launch]) -> None:
    """Give each volume that was wound back a watcher, before the restored job runs."""
    if not (done := details.read(undo_dir, _DETAILS, WoundBack)):
        return
    node, then = restoring.node, details.read(restoring.images, _DETAILS, Marks)
    for volume in done.volumes:
        launch = launches.pop() if launches else None
        problem = watchers.start(restoring.record, volume, Process.of(pid), node, launch, done.mark)
        # Its record would otherwise say that the job has not written since.
        if problem and then and (marked := then.volumes.get(volume.destination)) and not marked.problem:
            raise RestoreError(f"{volume.destination} cannot be watched: {problem}", reason=Reason.IO_ERROR)
        _cover(pid, [volume.shown_as(inside)] if (inside := _ping(volume, node).get("inside")) else [])


def _ping(volume: Watched, node: Node) -> dict[str, Any]:
    with contextlib.suppress(CheckpointError):
        return _ask(volume, node, node.store_timeout, "ping")
    return {}


def _ask(volume: Watched, node: Node, timeout: float, request: str, **fields: object) -> dict[str, Any]:
    try:
        answer = link.ask(volume, node.state_dir, timeout, request, **fields)
    except TimeoutError:
        raise CheckpointError(
            f"{volume.destination} does not answer", reason=Reason.STORAGE_STALLED
        ) from None
    if not answer:
        raise CheckpointError(f"the watcher of {volume.destination} has ended", reason=Reason.KILLED)
    return answer


def _cover(pid: int, paths: list[str]) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            masks.cover(pid, path)


def _on(volume: Watched, node: Node, lease: Lease | None, work: Callable[[Site, Callable[[], None]], T]) -> T:
    """Do `work` on a volume, which may stall, for as long as the job is this container's."""

    def run() -> T:
        place = Site(volume, node.state_dir)
        return work(place, claim_checks.confirmation(lease, place.as_root))

    try:
        return worker.bounded(run, node.store_timeout, watchers.late())
    except FileNotFoundError:
        raise
    except OSError as error:
        message = f"the job's writes to {volume.destination} cannot be undone on {volume.root}: {error}"
        raise RestoreError(message, reason=reason_of(error)) from None
