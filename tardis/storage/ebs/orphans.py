"""The cluster's volumes and snapshots that no instance has attached. They cost money until they go."""

from __future__ import annotations

from dataclasses import dataclass

from tardis import log, units
from tardis.bundle.job import Job
from tardis.errors import StorageError
from tardis.settings import Settings
from tardis.storage.ebs import holdings, ledger
from tardis.storage.ebs.ec2 import Ec2, Patience
from tardis.storage.ebs.holdings import Holding

_WHY = {
    holdings.NOTHING: "it holds nothing",
    holdings.RESULTS: "it holds a work directory and no checkpoint",
    holdings.CHECKPOINT: "it holds a checkpoint that no container has resumed",
}


@dataclass(frozen=True)
class Orphan:
    # Or a snapshot's id.
    volume_id: str
    job: Job | None
    size: int
    idle_since: float
    why: str


def find(settings: Settings) -> list[Orphan]:
    """Longest idle first. Raises StorageError.

    EC2 does not say when a dead instance lost a volume. Such a volume is tagged as idle from now on.
    """
    if not (settings.managed_ebs or ledger.root(settings).exists()):
        return []
    ec2 = Ec2(settings, Patience(settings.ebs_wait))
    found = [_orphan(ec2, each) for each in _of_cluster(ec2, settings) if _is_unattached(each)]
    return sorted(found, key=lambda each: (each.idle_since, each.volume_id))


def remove(orphan: Orphan, settings: Settings) -> None:
    """Raises StorageError if the job has used the volume since `find`. One that is gone is no error."""
    ec2 = Ec2(settings, Patience(settings.ebs_wait))
    while found := [each for each in _of_cluster(ec2, settings) if each.id == orphan.volume_id]:
        if not _is_unattached(found[0]) or _orphan(ec2, found[0]).idle_since != orphan.idle_since:
            message = f"{orphan.volume_id} was not removed: it has been used again"
            raise StorageError(message, reason="ebs_in_use")
        if holdings.delete(ec2, found[0]):
            log.info("ebs.deleted", f"deleted {orphan.volume_id}: {orphan.why}", volume=orphan.volume_id)
            return
        ec2.patience.pause(f"{orphan.volume_id} to be deleted")


def _of_cluster(ec2: Ec2, settings: Settings) -> list[Holding]:
    return holdings.listing(ec2, {f"tag:{holdings.CLUSTER}": settings.ebs_cluster})


def _is_unattached(resource: Holding) -> bool:
    known = resource.tags.get(holdings.FORMAT) == holdings.VERSION
    return known and not resource.holder and resource.state not in ("creating", "in-use")


def _orphan(ec2: Ec2, resource: Holding) -> Orphan:
    since: float
    if resource.is_snapshot:
        since, why = resource.created, "it is the snapshot of a move to another zone that was not finished"
    elif resource.blank:
        since, why = resource.created, "the create that made it failed, and it was never used"
    else:
        since, content = resource.idle or (holdings.tag_idle(ec2, resource, holdings.UNKNOWN), "")
        why = _WHY.get(content, "its instance died, or a move stopped half way: it may hold a checkpoint")
    return Orphan(resource.id, resource.job, resource.gib * units.GIB, since, why)
