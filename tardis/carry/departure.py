"""What a checkpoint does besides CRIU's dump. `Departure` has the steps in their order."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from tardis import gpu, log
from tardis.bundle import binds
from tardis.bundle.config import Bundle
from tardis.carry import registry
from tardis.carry.base import Check, Files, Repair
from tardis.carry.files import remaps
from tardis.carry.files.saved_mounts import SavedMounts
from tardis.carry.files.trees import Trees
from tardis.carry.files.writes import Writes
from tardis.carry.mounts import fuse
from tardis.carry.network import transfers
from tardis.carry.process import exec_processes, timers
from tardis.carry.situation import Saving
from tardis.checkpoint import findings
from tardis.checkpoint.findings import Finding
from tardis.errors import CheckpointError
from tardis.layer.overlay import Overlay
from tardis.linux.worker import Worker


def trees(bundle: Bundle) -> dict[str, Overlay | Path]:
    """The trees of files that a checkpoint of this container holds, by name."""
    return {name: tree for _, name, tree in _trees(bundle, binds.of(bundle))}


class Departure:
    def __init__(self, saving: Saving, late: CheckpointError) -> None:
        """`late` is raised by a step that outlasts the checkpoint's deadline."""
        self.saving, self._late, self._writes = saving, late, Writes()
        self.findings: tuple[Finding, ...] = ()
        early = *registry.EARLY, *(registry.FOR_GPUS if gpu.is_present() else ())
        self._parts = {"files.writes.Writes": self._writes, **{name: registry.make(name) for name in early}}
        self._has_pauses, self._during_dump = False, contextlib.ExitStack()

    def await_pause(self) -> None:
        """Have a timed checkpoint fall between two transfers, if it can."""
        self._has_pauses = not self.saving.members and transfers.await_pause(self.saving)

    def prepare(self) -> None:
        """The job still runs, and this can take a while. Raises CheckpointError if it cannot be saved."""
        fuse.refuse_served(self.saving)
        exec_processes.warn(self.saving)
        self._writes.prepare(self.saving)

    def criu_settings(self) -> tuple[list[str], dict[str, str]]:
        """Lines for CRIU's configuration, and variables for its environment."""
        self._look_again()
        options = [option for each in self._repairs for option in each.dump_options(self.saving)]
        return options, timers.criu_variables(self.saving.survey.pids)

    def load(self) -> None:
        """While CRIU starts, so that the job is not kept frozen for it."""
        from tardis.carry.network import interfaces  # noqa: F401
        from tardis.layer import archive  # noqa: F401

        early = self._parts
        self._parts = {name: early.get(name) or registry.make(name) for name in registry.PARTS} | early

    def before_freeze(self) -> None:
        """CRIU is ready and the job still runs. A stop waits for this, so it takes a second at most."""
        if self._has_pauses:
            transfers.await_next_pause(self.saving)
        self._writes.ask_for_risks(self.saving)

    def inspect(self) -> None:
        """Set `findings`, for a job that has just been frozen."""
        self._look_again()
        fuse.refuse_served(self.saving)
        self.findings = self._ask(lambda each: each.inspect(self.saving))

    def refuse_obstacles(self) -> None:
        if self.findings and self.findings[0].refuses:
            raise findings.refusal(self.findings)

    def explain(self) -> tuple[Finding, ...]:
        """Why CRIU may have refused the job."""
        return self._ask(lambda each: each.explain(self.saving))

    def begin_dump(self) -> None:
        """The job is frozen, and CRIU has yet to look at it. Even if this fails, `end_dump` must follow."""
        for each in self._repairs:
            self._during_dump.enter_context(each.during_dump(self.saving))

    def end_dump(self) -> None:
        """Before the job is thawed or ended. A second call does nothing."""
        self._during_dump.close()

    def save(self) -> None:
        """In a worker, once CRIU has stopped the processes."""
        self._catch_up()
        for each in self._repairs:
            each.note(self.saving)
        for part, name, tree in _trees(self.saving.bundle, self.saving.binds):
            part.save(self.saving, name, tree)

    def edit_images(self, linked: frozenset[int]) -> None:
        """CRIU's images are complete, and the job is still frozen. `linked` is as `Saving` has it."""
        self.saving = replace(self.saving, linked=linked) if linked else self.saving
        self._catch_up()
        for each in self._repairs:
            each.edit_images(self.saving)

    def save_again(self) -> None:
        """CRIU gives a name to some open files that have lost theirs, at any time during the dump."""
        from tardis.layer import archive

        def work() -> None:
            for part, name, tree in _trees(self.saving.bundle, self.saving.binds):
                if archive.names_changed(tree, archive.read_listing(self.saving.images, name)):
                    part.save(self.saving, name, tree)

        if (self.saving.images / remaps.IMAGE).exists():
            Worker(work).result(self.saving.deadline.left, self._late)

    def make_durable(self) -> None:
        """Before the commit, in a worker: sync what the checkpoint counts on outside its store."""
        self._writes.make_durable(self.saving)

    def committed(self, kept: int) -> None:
        """The checkpoint is the current one, and `kept` earlier ones stay."""
        with log.tolerated("storage.cleanup_failed", "what earlier checkpoints needed was left"):
            self._writes.committed(self.saving, kept)

    @property
    def _checks(self) -> list[Check]:
        return [each for each in self._parts.values() if isinstance(each, Check)]

    @property
    def _repairs(self) -> list[Repair]:
        return [each for each in self._parts.values() if isinstance(each, Repair)]

    def _ask(self, question: Callable[[Check], Iterable[Finding]]) -> tuple[Finding, ...]:
        def ask() -> tuple[Finding, ...]:
            return findings.ranked(found for each in self._checks for found in question(each))

        # Only an open file on a volume can stall, and a worker would lengthen the freeze.
        if not any(map(self.saving.bind_of, self.saving.survey.descriptors)):
            return ask()
        return Worker(ask).result(max(self.saving.deadline.left, 1), self._late)

    def _look_again(self) -> None:
        """A copy has forgotten what was read of the job."""
        self.saving = replace(self.saving)

    def _catch_up(self) -> None:
        # Without a freezer, the job has run on until CRIU stopped it.
        if not self.saving.running.can_freeze():
            self.saving.survey.forget_processes()


def _trees(bundle: Bundle, mounted: dict[str, binds.Bind]) -> list[tuple[Files, str, Overlay | Path]]:
    parts: list[Files] = [SavedMounts(), Trees()]
    return [(part, name, tree) for part in parts for name, tree in part.trees(bundle, mounted).items()]
