"""Beginning to watch what a job that starts afresh writes to its volumes."""

from __future__ import annotations

from tardis import log
from tardis.bundle import config
from tardis.node.record import Record
from tardis.process import Process
from tardis.settings import Settings
from tardis.undo import volumes


def begin(record: Record, init: Process, settings: Settings) -> None:
    """A volume that cannot be watched shows at the job's first checkpoint."""
    with log.tolerated("task.failed", "the job's volumes are not watched until its first checkpoint"):
        bundle = config.read(record.bundle)
        if volumes.candidates(bundle, record.options.repeatable_writes):
            from tardis.resources import watchers

            watchers.start_all(record, bundle, init, settings)
