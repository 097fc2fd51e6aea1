"""The steps of a checkpoint and of a restore at which a resource can act."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tardis.bundle.config import Bundle
    from tardis.carry.files.plan import Plan
    from tardis.carry.situation import Restoring, Saving
    from tardis.checkpoint.findings import Finding
    from tardis.layer.newer import Newer
    from tardis.layer.overlay import Overlay
    from tardis.node.context import Node
    from tardis.node.record import Record
    from tardis.store.model import LeaseId


class Resource:
    """One thing that must follow a job. A subclass overrides the steps that concern it.

    One instance serves a whole checkpoint or restore, except in the steps that say otherwise.
    """

    # What is in the way.

    def inspect(self, saving: Saving) -> Iterable[Finding]:
        """What CRIU would not notice. The job is frozen, and this may run in a worker."""
        return ()

    def explain(self, saving: Saving) -> Iterable[Finding]:
        """What CRIU cannot save. Asked only once it has refused, since a plugin or a later CRIU may cope."""
        return ()

    # What to save.

    def trees(self, bundle: Bundle) -> Mapping[str, Overlay | Path]:
        """Those that `save` will pass to `saving.archive`, by name. They may be read before the freeze."""
        return {}

    def before_dump(self, saving: Saving) -> None:
        """The job still runs. May raise CheckpointError."""

    def dump_options(self, saving: Saving) -> list[str]:
        """Lines for CRIU's configuration."""
        return []

    def before_freeze(self, saving: Saving) -> None:
        """CRIU is ready and the job still runs. A stop waits for this, so it takes a second at most."""

    def during_dump(self, saving: Saving) -> contextlib.AbstractContextManager[None]:
        """Entered once the job is frozen, before CRIU looks at it. Left before it is thawed or ended."""
        return contextlib.nullcontext()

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

    def make_durable(self, saving: Saving) -> None:
        """Before the commit, in a worker: sync what the checkpoint counts on outside its store."""

    def committed(self, saving: Saving, kept: int) -> None:
        """The checkpoint is the current one, and `kept` earlier ones stay. An error here is only logged."""

    # What to do at a restore. An error in any of these fails it.

    def during_restore(self, restoring: Restoring) -> contextlib.AbstractContextManager[None]:
        """Entered before runc starts. Left before the process runs, or when the restore has failed."""
        return contextlib.nullcontext()

    def put_in(self, plan: Plan, bundle: Bundle, undo_dir: Path) -> None:
        """In the prestart hook. Whatever this changes must first be noted in `undo_dir`."""

    def namespaces_made(self, restoring: Restoring, pid: int) -> None:
        """CRIU has made the container's namespaces, and has yet to restore what is in them."""

    def processes_made(self, restoring: Restoring, pid: int) -> None:
        """The processes are whole, with their mounts and descriptors, and have yet to run."""

    def displaced(self, plan: Plan, undo_dir: Path, checkpoint: str | None) -> Sequence[Path | Newer]:
        """What `put_in` took out that is newer than that checkpoint. The store keeps it."""
        return []

    def settle(self, plan: Plan, undo_dir: Path) -> None:
        """The job is about to run: remove what `put_in` has kept where the job would see it."""

    def before_resume(self, restoring: Restoring, pid: int) -> None:
        """CRIU has tidied up, and the processes have yet to run. An error here is only logged."""

    def roll_back(self, plan: Plan, undo_dir: Path, bundle: Bundle | None, held: LeaseId | None) -> None:
        """Undo `put_in`, however far it got. In any process, perhaps after a reboot, and perhaps again.

        `bundle` and `held` are those of a later container that has found the restore cut off.
        """

    # What to do when the engine starts the restored container. An error here is only logged.

    def acts_at_start(self, record: Record, bundle: Bundle) -> bool:
        """Unless one resource says so, or the job is held for its start, the next two are skipped."""
        return False

    def before_start(self, record: Record, bundle: Bundle) -> None:
        """The container has its network. The job may be running already."""

    def after_start(self, record: Record, bundle: Bundle, node: Node) -> None:
        """The job runs."""
