"""An EBS volume of the job's own, which follows it from instance to instance: TARDIS_ENABLE_MANAGED_EBS."""

from __future__ import annotations

import contextlib
import os

from tardis import files, log, units
from tardis.bundle.job import KUBERNETES, Job
from tardis.bundle.options import Options
from tardis.errors import StorageError
from tardis.linux import process
from tardis.settings import Settings
from tardis.storage.base import JobStorage, Reach
from tardis.storage.ebs import content, device, holdings, ledger, placement
from tardis.storage.ebs.device import Disk
from tardis.storage.ebs.ec2 import Ec2, Ec2Error, Patience
from tardis.storage.ebs.holdings import Holding
from tardis.store.model import Location

REACH = Reach.ONE_AT_A_TIME
_GROW_WAIT, _ASKED_WAIT = 30, 3


def locate(job: Job, options: Options, settings: Settings) -> JobStorage:
    if settings.managed_ebs is False or (settings.managed_ebs is None and job.namespace == KUBERNETES):
        whom = "" if settings.managed_ebs is False else " for Kubernetes pods"
        raise StorageError(
            f"TARDIS_ENABLE_MANAGED_EBS is set, and managed EBS is off{whom} on this node",
            hint="The node's setting managed_ebs = true turns it on",
            reason="ebs_off",
        )
    if not (gib := options.managed_ebs_size_gb):
        raise StorageError(
            "TARDIS_ENABLE_MANAGED_EBS is set, and TARDIS_MANAGED_EBS_SIZE_GB is not",
            hint="Give it the size in GiB, with room for the work directory and two checkpoints",
            reason="bad_variable",
        )
    if gib * units.GIB > settings.ebs_max_size:
        limit = units.show_size(settings.ebs_max_size)
        raise StorageError(
            f"TARDIS_MANAGED_EBS_SIZE_GB asks for {gib} GiB, and this node allows {limit}",
            hint="Ask for less, or raise the node's setting ebs_max_size",
            reason="ebs_too_large",
        )
    return _storage_of(job, settings)


def attach_time(settings: Settings) -> float:
    return settings.ebs_wait


def attach(storage: JobStorage, options: Options, settings: Settings, wait: float) -> None:
    point, owner = storage.store.directory.parent, ledger.owner(storage.job, settings)
    gib = options.managed_ebs_size_gb or 0
    ec2 = Ec2(settings, Patience(max(round(wait), 1)))
    device.require_programs()
    files.make_private_directory(ledger.root(settings))
    held, found, attached = placement.Placement(ec2, owner, gib, settings).run()
    with device.opened(attached, ec2.patience) as disk:
        disk.prepare(blank=found.blank)
        # From here on it is never formatted again, and no snapshot taken earlier can replace it.
        holdings.tag(ec2, found, {holdings.USE: os.urandom(8).hex()})
        with log.tolerated("ebs.cleanup_failed", "what an earlier move left behind was not deleted"):
            placement.clear(ec2, held.others)
        # Too little room may fail a later checkpoint. Refusing would keep the job from running at all.
        with log.tolerated("ebs.grow_failed", f"the volume keeps its size of {found.gib} GiB"):
            _grow(ec2, found, disk, gib)
        disk.mount(point)
        with log.tolerated("ebs.grow_failed", "the file system keeps its size"):
            disk.fill()
    message = f"mounted {attached}"
    log.info("ebs.attached", message, volume=found.id, path=point, duration=ec2.patience.elapsed)


def detach(storage: JobStorage, settings: Settings) -> None:
    """A volume with nothing on it is deleted too: nobody may ever come back for it."""
    point, owner = storage.store.directory.parent, ledger.owner(storage.job, settings)
    if not ((was_mounted := device.is_mounted(point)) or ledger.has(storage.job, settings)):
        return
    # First of all, so that the disk is whole even if EC2 is out of reach.
    holds = _unmount(storage, settings)
    ec2 = Ec2(settings, Patience(settings.ebs_wait))
    held = holdings.survey(ec2, owner)
    # A list without the volume that was mounted a moment ago is wrong, and would leave it attached for good.
    while was_mounted and not held.volume:
        ec2.patience.pause("EC2 to list the job's volume")
        held = holdings.survey(ec2, owner)
    if found := held.volume if held.volume and held.volume.holder == ec2.instance else None:
        holds = _settle(ec2, found, holds, storage, settings)
        with log.tolerated("ebs.cleanup_failed", f"{found.id} is detached without being tidied up"):
            holdings.tag_idle(ec2, found, holds)
            placement.clear(ec2, held.others)
    while not (held := placement.detach_all(ec2, owner)).volume and found and device.find(found.id):
        ec2.patience.pause(f"EC2 to list {found.id}")
    ledger.remove(storage.job, settings)
    if found:
        log.info("ebs.detached", f"detached {found.id}", volume=found.id, duration=ec2.patience.elapsed)
        if holds == holdings.NOTHING and placement.delete_empty(ec2, owner, found, held):
            log.info("ebs.deleted", f"deleted {found.id}, which held nothing", volume=found.id)
        elif holds == holdings.RESULTS:
            message = f"{found.id} is kept for the files on it, and costs money until `tardis gc` removes it"
            log.info("ebs.kept", message, volume=found.id)


def maybe_attached(settings: Settings) -> list[JobStorage]:
    """The volumes that this node may have attached, whether or not a container still needs them."""
    return [_storage_of(job, settings) for job in ledger.jobs(settings)]


def _storage_of(job: Job, settings: Settings) -> JobStorage:
    point = ledger.root(settings) / job.path
    return JobStorage("ebs", job, Location(point / "checkpoint"), point / "work" / job.path)


def _grow(ec2: Ec2, found: Holding, disk: Disk, gib: int) -> None:
    if found.gib < gib:
        try:
            ec2.call("ModifyVolume", VolumeId=found.id, Size=gib)
        except Ec2Error as error:
            if error.code != "IncorrectModificationState":
                raise
            # An earlier try has asked, which shows in seconds. Or another change goes on, perhaps for hours.
            wait = min(ec2.patience.left / 2, _ASKED_WAIT)
            if not process.wait_until(lambda: disk.size >= gib * units.GIB, wait):
                message = f"an earlier change to {found.id} still goes on, which can take hours"
                raise Ec2Error(message, hint="A later create of the job grows it") from None
    patience = Patience(min(ec2.patience.left / 2, _GROW_WAIT))
    while disk.size < gib * units.GIB:
        patience.pause(f"{found.id} to grow to {gib} GiB")


def _unmount(storage: JobStorage, settings: Settings) -> str:
    """Returns what the volume held, if it was mounted."""
    holds = holdings.UNKNOWN
    with contextlib.suppress(OSError):
        if device.is_mounted(storage.store.directory.parent):
            holds = content.of(storage)
    device.unmount(storage.store.directory.parent, Patience(settings.store_timeout))
    return holds


def _settle(ec2: Ec2, found: Holding, held: str, storage: JobStorage, settings: Settings) -> str:
    """Wait until nothing uses the disk, and say what it holds. `held` is what it did while mounted."""
    if not (attached := device.find(found.id)):
        return holdings.UNKNOWN
    with device.opened(attached, ec2.patience) as disk:
        _await_free(disk, settings)
        # Only now can nothing write to it any more, and only that is good enough to delete it on.
        if held in (holdings.NOTHING, holdings.UNKNOWN):
            with contextlib.suppress(StorageError, OSError):
                if not (kind := disk.content()) and found.blank:
                    return holdings.NOTHING
                if kind == "ext4":
                    disk.mount(storage.store.directory.parent)
            held = _unmount(storage, settings)
            _await_free(disk, settings)
    return held


def _await_free(disk: Disk, settings: Settings) -> None:
    patience = Patience(settings.store_timeout)
    while not disk.is_free():
        if not patience.left:
            raise StorageError(
                f"{disk.device} stays attached, since it is still mounted in some mount namespace",
                hint="End the container that has it. Until then the job cannot move to another instance",
                reason="ebs_busy",
            )
        patience.sleep(patience.elapsed / 4)
