"""Steps of a restore that need the container's interfaces, which Docker adds only before the start."""

from __future__ import annotations

from typing import ClassVar, Generic, TypeVar

from tardis.bundle.config import Bundle
from tardis.carry import details
from tardis.carry.base import Repair
from tardis.carry.situation import Restoring
from tardis.node.record import Record

T = TypeVar("T")


def gets_network_at_start(record: Record, bundle: Bundle) -> bool:
    """Docker connects a container between its create and its start. A job must not run before that."""
    return record.container.namespace == "moby" and bundle.namespaces.get("network") == ""


class OnceConnected(Repair, Generic[T]):
    """Calls `connected` before the job runs: at once, or in the call that starts the container."""

    # The file in the bundle in which the work waits, and its type.
    waiting: ClassVar[str]
    kind: type[T]

    def connected(self, work: T, pid: int) -> None:
        raise NotImplementedError

    def once_connected(self, restoring: Restoring, work: T | None, pid: int) -> None:
        (restoring.bundle.path / f"{self.waiting}.json").unlink(missing_ok=True)
        if work is not None and gets_network_at_start(restoring.record, restoring.bundle):
            details.write(restoring.bundle.path, self.waiting, work)
        elif work is not None:
            self.connected(work, pid)

    def before_start(self, record: Record, bundle: Bundle) -> None:
        if record.init and (work := details.read(bundle.path, self.waiting, self.kind)) is not None:
            (bundle.path / f"{self.waiting}.json").unlink()
            self.connected(work, record.init.pid)
