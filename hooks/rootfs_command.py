"""The command line of tardis-hook-rootfs, and what it does in a bundle that has no wrapper (--checkpoint)."""

from __future__ import annotations

import argparse
import contextlib
import os
import time
from pathlib import Path
from typing import Any

from tardis import files, store
from tardis.bundle import config, edits
from tardis.carry.files import container_files, marks, standby, trees
from tardis.carry.files.marks import MarkState
from tardis.carry.files.plan import LayerMode, Plan, failure, read_plan, write_plan
from tardis.checkpoint import checksums, manifest
from tardis.errors import LayerError
from tardis.hooks import common
from tardis.layer import overlay
from tardis.linux.process import Process
from tardis.runc import argv


def main() -> int:
    parser = argparse.ArgumentParser(
        edits.ROOTFS_HOOK, description="An OCI hook that restores a container's writable layer."
    )
    parser.add_argument(
        "stage",
        choices=["prestart", "poststop", "rollback"],
        help="poststop rolls back only if the container never came up; rollback always does",
    )
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--checkpoint", type=Path, help="the checkpoint's directory")
    source.add_argument("--plan", type=Path, help="set by tardis-runc")
    parser.add_argument("--undo", type=Path, help="where to keep what a rollback needs (BUNDLE/.tardis-undo)")
    parser.add_argument("--bundle", type=Path, help="in place of the OCI state on standard input")
    arguments = parser.parse_args()

    def work(bundle: Path, state: dict[str, Any]) -> None:
        undo_dir = (arguments.plan or arguments.undo or bundle / ".tardis-undo").resolve()
        if arguments.plan:
            if arguments.stage != "prestart":
                container_files.roll_back(undo_dir)
        elif arguments.stage == "prestart":
            started = time.monotonic()
            _plan_alone(config.read(bundle), arguments.checkpoint.absolute(), undo_dir)
            container_files.put_in(undo_dir)
            marks.write(config.read(bundle), marks.Mark(MarkState.RAN))
            standby.report(started)
        elif arguments.stage == "rollback" or _never_came_up(undo_dir):
            container_files.roll_back(undo_dir)

    return common.run(edits.ROOTFS_HOOK, arguments.bundle, work)


def _plan_alone(bundle: config.Bundle, checkpoint: Path, undo_dir: Path) -> None:
    if not (layer := overlay.locate(bundle.rootfs)):
        raise LayerError(f"{bundle.rootfs} is not an overlay, so it has no writable layer to restore")
    if (found := manifest.load(blobs := store.in_directory(checkpoint))).format != 1:
        hint = "Unpack what `tardis export --plain` writes, and name that directory"
        raise LayerError(f"{checkpoint} has format {found.format}, which runc cannot read", hint=hint)
    checksums.verify(blobs, found)
    mark = container_files.recover(bundle)
    ours = "plan.*", "error.json", "mount*", *(f"{name}.*" for name in (trees.LAYER, trees.SHM))
    for leftover in (path for pattern in ours for path in undo_dir.glob(pattern)):
        files.remove_tree(leftover)
    owner = Process.of(os.getppid())
    write_plan(undo_dir, Plan(bundle.path, checkpoint, owner, LayerMode.MERGE, layer.upper, mark, None, {}))


def _never_came_up(undo_dir: Path) -> bool:
    """poststop also follows a normal end, and a checkpoint. A failed start runs both stages in one runc."""
    if not (plan := read_plan(undo_dir)) or plan.owner != Process.of(os.getppid()):
        return False
    runc = Path(f"/proc/{plan.owner.pid}")
    try:
        call = argv.parse(os.fsdecode((runc / "cmdline").read_bytes()).split("\0")[1:-1])
    except argv.NotHandledError:
        return False
    if call.detached or failure(undo_dir):
        return True
    # A runc in the foreground runs both stages in any case. Only CRIU's log tells a failure from an end.
    directory = call.value("work-path") or call.value("image-path") or "checkpoint"
    return call.subcommand == "restore" and _restore_failed(runc / "cwd" / directory / "restore.log")


def _restore_failed(criu_log: Path) -> bool:
    with contextlib.suppress(OSError), files.open_regular(criu_log) as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - 65536))
        return b"Restoring FAILED" in file.read()
    return False
