"""The trees of files that CRIU does not save: the writable layer, and /dev/shm if it is a bind mount."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from tardis.bundle import binds, config
from tardis.bundle.config import Bundle
from tardis.carry.base import Files
from tardis.carry.files.marks import MarkState
from tardis.carry.files.plan import LayerMode, Plan
from tardis.errors import LayerError, Reason
from tardis.layer import overlay
from tardis.layer.overlay import Overlay
from tardis.linux import worker
from tardis.store.model import LeaseId

if TYPE_CHECKING:
    from tardis.carry.situation import Saving
    from tardis.layer.newer import Newer

LAYER, SHM = "layer", "shm"
# Where containerd and CRI-O keep the /dev/shm of a pod.
_SANDBOXES = re.compile(r".*/(sandboxes/[0-9a-f]{64}|[0-9a-f]{64}/userdata)/shm")


class Trees(Files):
    def trees(self, bundle: Bundle, mounted: Mapping[str, binds.Bind]) -> Mapping[str, Overlay | Path]:
        return trees(bundle)

    def save(self, saving: Saving, name: str, tree: Overlay | Path) -> None:
        if isinstance(tree, Path) and _is_a_pods(tree):
            from tardis.carry.files import ownership

            ownership.save(saving, "/dev/shm", tree, name, True)
        else:
            saving.archive(tree, name)

    def put_in(self, plan: Plan, bundle: Bundle, undo_dir: Path) -> None:
        from tardis.layer.apply import apply

        for name, tree in trees(bundle).items():
            mode = plan.layer if name == LAYER else LayerMode.MERGE
            if mode == LayerMode.SKIP or not (plan.checkpoint / f"{name}.json").exists():
                continue
            if isinstance(tree, Path) and _is_a_pods(tree) and (plan.checkpoint / f"{name}.stamps").exists():
                from tardis.carry.files import ownership

                ownership.put_in(plan, tree, name, undo_dir, True, worker.pulse)
            else:
                exact = mode == LayerMode.EXACT
                apply(tree, plan.checkpoint, name, undo_dir, exact=exact, will_settle=bool(plan.claim))

    def displaced(self, plan: Plan, undo_dir: Path, checkpoint: str | None) -> list[Path | Newer]:
        from tardis.layer import newer

        mark, found = plan.mark_before, trees(config.read(plan.bundle))
        if mark and (mark.state, mark.subject) == (MarkState.SAVED, checkpoint):
            return []
        names = (LAYER, SHM) if plan.layer == LayerMode.EXACT else (SHM,)
        return [each for name in names if name in found for each in newer.of(found[name], name, undo_dir)]

    def settle(self, plan: Plan, undo_dir: Path) -> None:
        from tardis.layer import inner

        for tree in trees(config.read(plan.bundle)).values():
            inner.settle(tree)

    def roll_back(self, plan: Plan, undo_dir: Path, bundle: Bundle | None, held: LeaseId | None) -> None:
        from tardis.layer import rollback

        found = trees(bundle or config.read(plan.bundle))
        layer = found.get(LAYER)
        if (layer.upper if isinstance(layer, Overlay) else None) != plan.upper:
            raise LayerError("the writable layer is not mounted", reason=Reason.LAYER_GONE)
        for name, tree in found.items():
            rollback.roll_back(tree, name, undo_dir)


def _is_a_pods(shm: Path) -> bool:
    """Then only containers use it. A directory that somebody has chosen may have users on the node."""
    return bool(_SANDBOXES.fullmatch(str(shm))) or binds.role_of("/dev/shm", shm) == binds.Role.EMPTY_DIR


def trees(bundle: Bundle) -> dict[str, Overlay | Path]:
    """CRIU saves tmpfs mounts, but no bind mount. The host's /dev/shm is not ours."""
    found: dict[str, Overlay | Path] = {}
    if layer := overlay.locate(bundle.rootfs):
        found[LAYER] = layer
    shm = bundle.bind_source("/dev/shm")
    if shm and shm.is_dir() and not (os.path.isdir("/dev/shm") and shm.samefile("/dev/shm")):
        found[SHM] = shm
    return found
