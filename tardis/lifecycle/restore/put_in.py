"""The third stage of a restore: the plan by which the rootfs hook puts the checkpoint's files in."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from tardis.bundle.config import Bundle
from tardis.carry.files import plan
from tardis.carry.files.marks import Mark
from tardis.layer import overlay
from tardis.lifecycle.restore.selection import Selection
from tardis.linux.process import Process
from tardis.node.context import Node
from tardis.node.record import Record


class ArmedPlan(NamedTuple):
    """Until it is disarmed, a failure or a crash rolls back whatever the hook has done by it."""

    plan: plan.Plan
    undo_dir: Path


def arm(
    selected: Selection, images: Path, record: Record, bundle: Bundle, mark: Mark | None, node: Node
) -> ArmedPlan:
    found, layer, restored = selected.manifest, overlay.locate(bundle.rootfs), None
    if found:
        was_restored = selected.history.restored == found.id
        restored = plan.Restored(str(record.job), found.id, found.left_running, was_restored)
    planned = plan.Plan(
        bundle.path,
        images,
        Process.current(),
        selected.layer,
        layer.upper if layer else None,
        mark,
        record.storage.work if record.options.workdir_container_path else None,
        found.open_files if found else {},
        record.lease_id,
        repeatable=record.options.repeatable_writes,
        restored=restored,
    )
    node.state.plan_link(record.container).symlink_to(undo_dir := node.state_dir / "undo" / record.run)
    plan.write_plan(undo_dir, planned)
    return ArmedPlan(planned, undo_dir)
