"""What tardis-hook-rootfs does with a plan that the wrapper has written. Every restore waits for this."""

from __future__ import annotations

import time
from pathlib import Path

from tardis import log
from tardis.carry.files import container_files, plan
from tardis.hooks import common

NAME = "tardis-hook-rootfs"


def main(stage: str, link: str) -> int:
    return common.run(NAME, None, lambda *_: follow(stage, Path(link).resolve()))


def follow(stage: str, undo_dir: Path) -> None:
    started = time.monotonic()
    if stage != "prestart":
        container_files.roll_back(undo_dir)
    elif (planned := plan.read_plan(undo_dir)) and planned.owner.alive():
        container_files.put_in(undo_dir)
        report(started)


def report(started: float) -> None:
    log.info("restore.files_in", "the checkpoint's files are in place", duration=time.monotonic() - started)
