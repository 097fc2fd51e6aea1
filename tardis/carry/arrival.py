"""What a restore does to CRIU's images and to the restored processes, in the order of its steps."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator

from tardis.bundle.config import Bundle
from tardis.carry import edited_images, registry
from tardis.carry.base import Repair
from tardis.carry.situation import Restoring
from tardis.linux.survey import Survey
from tardis.node.record import Record


def preload() -> None:
    """Import what every restore needs, for a caller that has time to spare."""
    registry.repairs_for([registry.ALWAYS])


@contextlib.contextmanager
def repairing(restoring: Restoring) -> Iterator[list[Repair]]:
    """Enter before runc starts, since it adds to `restoring`. Leave before the process runs."""
    with edited_images.parsing():
        images = os.listdir(restoring.images)
    repairs = registry.repairs_for({registry.ALWAYS, *images, *os.listdir(restoring.bundle.path)})
    with contextlib.ExitStack() as stack:
        for each in repairs:
            stack.enter_context(each.during_restore(restoring))
        yield repairs


def namespaces_made(repairs: list[Repair], restoring: Restoring, pid: int) -> None:
    for each in repairs:
        each.namespaces_made(restoring, pid)


def processes_made(repairs: list[Repair], restoring: Restoring, pid: int) -> None:
    survey = Survey(pid)
    for each in repairs:
        each.processes_made(restoring, survey)


def before_resume(restoring: Restoring, pid: int) -> None:
    """CRIU has tidied up, and the processes have yet to run."""
    if (restoring.images / "deleted-directories.json").exists():
        from tardis.carry.files import deleted_directories

        deleted_directories.remove_parents(restoring, pid)


def before_start(record: Record, bundle: Bundle) -> None:
    """Do what has waited in the bundle for the container's network."""
    for each in registry.repairs_for(os.listdir(bundle.path)):
        each.before_start(record, bundle)
