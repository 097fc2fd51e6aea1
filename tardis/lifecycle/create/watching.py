"""The watchers' part in a fresh start. Their code is loaded only if there are any."""

from __future__ import annotations

from tardis import log
from tardis.bundle import binds, config
from tardis.linux.process import Process
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.undo import volumes


def begin(record: Record, init: Process, node: Node) -> None:
    """A volume that cannot be watched shows at the job's first checkpoint."""
    with log.tolerated("task.failed", "the job's volumes are not watched until its first checkpoint"):
        bundle = config.read(record.bundle)
        if volumes.candidates(bundle, record.options.repeatable_writes):
            from tardis.carry.files import watchers

            watchers.start_all(record, bundle, init, node)
        if any(map(binds.is_shared, binds.of(bundle).values())):
            from tardis.carry.files import writers

            writers.watch(record, bundle, init.pid)
