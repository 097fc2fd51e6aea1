"""The trees of files that CRIU does not save: the writable layer, and /dev/shm if it is a bind mount."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from tardis.bundle import config
from tardis.bundle.config import Bundle
from tardis.errors import LayerError, Reason
from tardis.layer import overlay
from tardis.layer.overlay import Overlay
from tardis.resources.base import Resource
from tardis.resources.marks import MarkState
from tardis.resources.plan import LayerMode, Plan
from tardis.store.model import LeaseId

if TYPE_CHECKING:
    from tardis.resources.situation import Saving

LAYER, SHM = "layer", "shm"


class Trees(Resource):
    def trees(self, bundle: Bundle) -> Mapping[str, Overlay | Path]:
        return trees(bundle)

    def save(self, saving: Saving) -> Mapping[str, object]:
        for name, tree in trees(saving.bundle).items():
            saving.archive(tree, name)
        return {}

    def must_save_again(self, saving: Saving) -> bool:
        # CRIU gives a name to some open files that have lost theirs, at any time during the dump.
        return (saving.images / "remap-fpath.img").exists()

    def save_again(self, saving: Saving) -> None:
        from tardis.layer import archive

        for name, tree in trees(saving.bundle).items():
            if archive.names_changed(tree, archive.read_listing(saving.images, name)):
                saving.archive(tree, name)

    def put_in(self, plan: Plan, bundle: Bundle, undo_dir: Path) -> None:
        from tardis.layer.apply import apply

        for name, tree in trees(bundle).items():
            mode = plan.layer if name == LAYER else LayerMode.MERGE
            if mode != LayerMode.SKIP and (plan.checkpoint / f"{name}.json").exists():
                apply(tree, plan.checkpoint, name, undo_dir, exact=mode == LayerMode.EXACT)

    def displaced(self, plan: Plan, undo_dir: Path, checkpoint: str | None) -> list[Path]:
        from tardis.layer.listing import read_listing

        mark, found = plan.mark_before, []
        if mark and (mark.state, mark.subject) == (MarkState.SAVED, checkpoint):
            return []
        for name in (LAYER, SHM) if plan.layer == LayerMode.EXACT else (SHM,):
            with contextlib.suppress(LayerError):
                if read_listing(undo_dir, name).files:
                    found += [undo_dir / f"{name}.tar.zst", undo_dir / f"{name}.json"]
        return found

    def roll_back(self, plan: Plan, undo_dir: Path, bundle: Bundle | None, held: LeaseId | None) -> None:
        from tardis.layer.apply import undo

        found = trees(bundle or config.read(plan.bundle))
        layer = found.get(LAYER)
        if (layer.upper if isinstance(layer, Overlay) else None) != plan.upper:
            raise LayerError("the writable layer is not mounted", reason=Reason.LAYER_GONE)
        for name, tree in found.items():
            undo(tree, name, undo_dir)


def trees(bundle: Bundle) -> dict[str, Overlay | Path]:
    """CRIU saves tmpfs mounts, but no bind mount. The host's /dev/shm is not ours."""
    found: dict[str, Overlay | Path] = {}
    if layer := overlay.locate(bundle.rootfs):
        found[LAYER] = layer
    shm = bundle.bind_source("/dev/shm")
    if shm and shm.is_dir() and not (os.path.isdir("/dev/shm") and shm.samefile("/dev/shm")):
        found[SHM] = shm
    return found
