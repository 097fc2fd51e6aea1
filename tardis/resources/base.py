"""The steps of a checkpoint and of a restore at which a resource can act."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from tardis.bundle.config import Bundle
from tardis.resources.plan import Plan
from tardis.runc.status import Status
from tardis.settings import Settings
from tardis.store.model import LeaseId


@dataclass(frozen=True)
class Saving:
    """A checkpoint that is being taken."""

    bundle: Bundle
    running: Status
    # Where CRIU writes, on this node.
    images: Path
    # The engine has asked for all TCP connections to be kept.
    keeps_all_tcp: bool


class Resource:
    """One thing that must follow a job. A subclass overrides the steps that concern it.

    One instance serves a whole checkpoint or restore, except in the steps that say otherwise.
    """

    # What is in the way.

    def check(self, bundle: Bundle, running: Status, *, frozen: bool) -> None:
        """Raise CheckpointError, or log a warning. Called before the freeze, and again during it."""

    # What to save.

    def dump_options(self, saving: Saving) -> list[str]:
        """Lines for CRIU's configuration."""
        return []

    def save(self, saving: Saving) -> Mapping[str, object]:
        """While CRIU dumps the frozen job, in a worker. Returns values for fields of the manifest."""
        return {}

    def edit_images(self, saving: Saving) -> None:
        """CRIU's images are complete, and the job is still frozen."""

    def must_save_again(self, saving: Saving) -> bool:
        """Whether the dump has changed what `save` saw. If so, `save_again` follows in a worker."""
        return False

    def save_again(self, saving: Saving) -> None:
        pass

    # What to do at a restore.

    def during_restore(self, bundle: Bundle, settings: Settings) -> contextlib.AbstractContextManager[None]:
        """Entered before runc starts. Left before the process runs, or when the restore has failed."""
        return contextlib.nullcontext()

    def put_in(self, plan: Plan, bundle: Bundle, undo_dir: Path) -> None:
        """In the prestart hook. Whatever this changes must first be noted in `undo_dir`."""

    def namespaces_made(self, bundle: Bundle, pid: int) -> None:
        """CRIU has made the container's namespaces, and has yet to restore what is in them."""

    def displaced(self, plan: Plan, undo_dir: Path, checkpoint: str | None) -> list[Path]:
        """The files in `undo_dir` that hold something newer than that checkpoint. The store keeps them."""
        return []

    def roll_back(self, plan: Plan, undo_dir: Path, bundle: Bundle | None, held: LeaseId | None) -> None:
        """Undo `put_in`, however far it got. In any process, perhaps after a reboot, and perhaps again.

        `bundle` and `held` are those of a later container that has found the restore cut off.
        """
