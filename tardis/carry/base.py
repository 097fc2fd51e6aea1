"""The three kinds of part that carry a job. A part overrides the steps that concern it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tardis.bundle.binds import Bind
    from tardis.bundle.config import Bundle
    from tardis.carry.files.plan import Plan
    from tardis.carry.situation import Restoring, Saving
    from tardis.checkpoint.findings import Finding
    from tardis.layer.newer import Newer
    from tardis.layer.overlay import Overlay
    from tardis.linux.survey import Survey
    from tardis.node.record import Record
    from tardis.store.model import LeaseId


class Check:
    """Finds what is in the way of a checkpoint. Either step may run in a worker."""

    def inspect(self, saving: Saving) -> Iterable[Finding]:
        """What CRIU would not notice. The job is frozen."""
        return ()

    def explain(self, saving: Saving) -> Iterable[Finding]:
        """What CRIU cannot save. Asked only once it has refused, since a plugin or a later CRIU may cope."""
        return ()


class Files:
    """Files that are saved, put in and rolled back. It keeps no state: each step may have its own process."""

    def trees(self, bundle: Bundle, mounted: Mapping[str, Bind]) -> Mapping[str, Overlay | Path]:
        """Those that are saved, by name. They may be read before the freeze."""
        return {}

    def save(self, saving: Saving, name: str, tree: Overlay | Path) -> None:
        """Archive one of the `trees`, in a worker, while the job is frozen."""

    def put_in(self, plan: Plan, bundle: Bundle, undo_dir: Path) -> None:
        """While the prestart hook waits. Whatever this changes must first be noted in `undo_dir`."""

    def displaced(self, plan: Plan, undo_dir: Path, checkpoint: str | None) -> Sequence[Path | Newer]:
        """What `put_in` took out that is newer than that checkpoint. The store keeps it."""
        return []

    def settle(self, plan: Plan, undo_dir: Path) -> None:
        """The job is about to run: remove what `put_in` has kept where the job would see it."""

    def roll_back(self, plan: Plan, undo_dir: Path, bundle: Bundle | None, held: LeaseId | None) -> None:
        """Undo `put_in`, however far it got. In any process, perhaps after a reboot, and perhaps again.

        `bundle` and `held` are those of a later container that has found the restore cut off.
        """


class Repair:
    """Puts right what CRIU drops or gets wrong, in its images or in the restored processes.

    One instance serves a whole checkpoint, another a restore, and a third `before_start`.
    """

    def dump_options(self, saving: Saving) -> list[str]:
        """Lines for CRIU's configuration, from the parts in `registry.EARLY` and `FOR_GPUS`. The job runs."""
        return []

    def during_dump(self, saving: Saving) -> contextlib.AbstractContextManager[None]:
        """Entered once the job is frozen, before CRIU looks at it. Left before it is thawed or ended."""
        return contextlib.nullcontext()

    def note(self, saving: Saving) -> None:
        """Add to the checkpoint what a restore needs to know. In a worker, while CRIU dumps the job."""

    def edit_images(self, saving: Saving) -> None:
        """CRIU's images are complete, and the job is still frozen."""

    def during_restore(self, restoring: Restoring) -> contextlib.AbstractContextManager[None]:
        """Entered before runc starts. Left before the process runs, or when the restore has failed."""
        return contextlib.nullcontext()

    def namespaces_made(self, restoring: Restoring, pid: int) -> None:
        """CRIU has made the container's namespaces, and has yet to restore what is in them."""

    def processes_made(self, restoring: Restoring, survey: Survey) -> None:
        """The processes are whole, with their mounts and descriptors, and have yet to run."""

    def before_start(self, record: Record, bundle: Bundle) -> None:
        """The container has its network, and the job may be running already. An error is only logged."""
