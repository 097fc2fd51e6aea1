"""Bringing a job's volume to this instance, and giving it up again.

Each step is chosen from what EC2 says now, never from what an earlier try meant to do. So a retry, on
any instance, carries on from wherever a crash left things.
"""

from __future__ import annotations

import string
from collections.abc import Sequence

from tardis import log
from tardis.errors import StorageError
from tardis.settings import Settings
from tardis.storage.ebs import device, holdings, ledger
from tardis.storage.ebs.device import Device
from tardis.storage.ebs.ec2 import Ec2, Ec2Error
from tardis.storage.ebs.holdings import Holding, Holdings, VolumeOwner

# EC2's lists lag behind its changes, as a rule by a second or two.
_USUAL_LAG, _LONGEST_LAG = 3, 30
_FORCE_AFTER = 5
# An attachment that takes this long never ends, as on an instance that has no slot left.
_STUCK_AFTER = 90
_OVERTAKEN = "IncorrectState", "InvalidVolume.NotFound", "VolumeInUse", "InvalidAttachment.NotFound"
# Nitro ignores the name, but each attachment needs its own. The EBS CSI driver starts at xvdaa.
_NAMES = [f"/dev/xvd{first}{second}" for first in "cb" for second in reversed(string.ascii_lowercase)]


class Placement:
    def __init__(self, ec2: Ec2, owner: VolumeOwner, gib: int, settings: Settings) -> None:
        self.ec2, self.owner, self.gib, self.settings = ec2, owner, gib, settings
        self.patience = ec2.patience
        self._spent_tokens: set[str] = set()
        # What this try has made, and which of that has shown up in a list.
        self._made: list[str] = []
        self._seen: set[str] = set()

    def run(self) -> tuple[Holdings, Holding, Device]:
        while True:
            held = holdings.survey(self.ec2, self.owner)
            volume = held.volume
            if volume and (volume.holder, volume.attachment) == (self.ec2.instance, "attached"):
                ledger.add(self.owner, self.settings)
                if found := device.find(volume.id):
                    return held, volume, found
                self._await_device(volume)
            else:
                self.patience.pause(self._step(held))

    def _step(self, held: Holdings) -> str:
        """Do the next thing. Returns what to wait for."""
        volume = held.volume
        self._seen |= {each.id for each in (volume, *held.others) if each}
        if not volume:
            return self._create(held, held.snapshot)
        self._leave_duplicates(held)
        if volume.state == "error":
            return self._give_up_on(volume, expendable=volume.blank)
        if _is_stuck(self.ec2, volume):
            return self._free(volume)
        if volume.holder and volume.holder != self.ec2.instance:
            return self._take_over(volume)
        if not volume.available:
            return f"{volume.id}, which is {volume.attachment or volume.state}"
        return self._attach(volume) if volume.zone == self.ec2.zone else self._move(held, volume)

    def _free(self, volume: Holding) -> str:
        """It has never been a disk there, so nothing can have it mounted."""
        if _detach(self.ec2, volume):
            message = (
                f"taking {volume.id} from {volume.holder}, to which it has not attached in {_STUCK_AFTER}s"
            )
            log.warning("ebs.taken_over", message, volume=volume.id)
        if volume.holder == self.ec2.instance:
            raise self._no_slot(volume)
        return f"{volume.id} to leave the instance {volume.holder}"

    def _no_slot(self, volume: Holding) -> Ec2Error:
        return Ec2Error(
            f"{volume.id} cannot be attached to {self.ec2.instance}, which seems to have no slot left",
            hint="Create the container on another node, or run fewer jobs with volumes on this one",
            reason="ebs_attachment",
        )

    def _unlisted(self) -> str:
        """What we have made and must not make again, though it does not show yet."""
        if self._made and self._made[-1] not in self._seen:
            if self.patience.waited(awaited := f"{self._made[-1]} to appear") < _LONGEST_LAG:
                return awaited
            self._seen.add(self._made[-1])
        return ""

    def _create(self, held: Holdings, snapshot: Holding | None) -> str:
        if awaited := self._unlisted():
            return awaited
        if snapshot and snapshot.state != "completed":
            failed = snapshot.state == "error"
            return self._give_up_on(snapshot, expendable=True) if failed else f"the snapshot {snapshot.id}"
        made = [each for each in self._made if each.startswith("vol-")]
        if len(made) > 1:
            raise Ec2Error(
                f"EC2 deleted the new volumes {' and '.join(made)}, as it does when it cannot encrypt them",
                hint="Let this instance's role use the account's default KMS key for EBS",
            )
        tags = holdings.descent(snapshot.source, snapshot.use) if snapshot else {holdings.USE: holdings.NEVER}
        request = {
            "AvailabilityZone": self.ec2.zone,
            "Size": max(self.gib, snapshot.gib if snapshot else 0),
            "VolumeType": "gp3",
            "Encrypted": True,
            "TagSpecifications": self._tagged("volume", tags),
            **({"SnapshotId": snapshot.id} if snapshot else {}),
        }
        # Racing nodes and retries arrive at the same token, so EC2 makes one volume for them all.
        seed = (snapshot.source, snapshot.use) if snapshot else (self.ec2.now // 3600,)
        while self.patience.left:
            token = holdings.digest(self.owner.key, *seed, len(self._spent_tokens))
            self._spent_tokens.add(token)
            try:
                new = self.ec2.call("CreateVolume", ClientToken=token, **request)["VolumeId"]
            except Ec2Error as error:
                if error.code == "InvalidSnapshot.NotFound":
                    break
                if error.code != "IdempotentParameterMismatch":
                    raise
                # The token's volume was deleted, or another zone has just made it and it does not show yet.
                if len(self._spent_tokens) == 1 and self._changes_from(held):
                    break
            else:
                self._made.append(new)
                origin = f" from the snapshot {snapshot.id}" if snapshot else ""
                log.info("ebs.created", f"made {new} of {request['Size']} GiB{origin}", volume=new)
                break
        return "the job's new volume"

    def _changes_from(self, held: Holdings) -> bool:
        until = self.patience.elapsed + _USUAL_LAG
        while self.patience.elapsed < until and self.patience.left:
            self.patience.sleep(1)
            if holdings.survey(self.ec2, self.owner) != held:
                return True
        return False

    def _move(self, held: Holdings, source: Holding) -> str:
        if copy := held.copy:
            if copy.state == "error":
                return self._give_up_on(copy, expendable=True)
            if not copy.available:
                return f"{copy.id}, which is {copy.state}"
            # Without its source, a copy that is out of date would pass for the job's volume.
            if stale := [each for each in held.others if each not in (copy, held.snapshot)]:
                clear(self.ec2, stale)
            elif holdings.delete(self.ec2, source):
                message = f"{source.id} in {source.zone} is now {copy.id} in {copy.zone}"
                log.info("ebs.moved", message, volume=copy.id)
            return f"{copy.id} to replace {source.id}"
        if held.snapshot:
            return self._create(held, held.snapshot)
        if awaited := self._unlisted():
            return awaited
        tags = self._tagged("snapshot", holdings.descent(source.id, source.use))
        try:
            new = self.ec2.call("CreateSnapshot", VolumeId=source.id, TagSpecifications=tags)["SnapshotId"]
        except Ec2Error as error:
            if error.code not in _OVERTAKEN:
                raise
        else:
            self._made.append(new)
            message = f"{source.id} is in {source.zone}, so it moves by the snapshot {new}"
            log.info("ebs.moving", message, volume=source.id)
        return f"a snapshot of {source.id}"

    def _attach(self, volume: Holding) -> str:
        ledger.add(self.owner, self.settings)
        for name in _NAMES:
            try:
                self.ec2.attempt(
                    "AttachVolume", _OVERTAKEN, VolumeId=volume.id, InstanceId=self.ec2.instance, Device=name
                )
            except Ec2Error as error:
                if error.code == "AttachmentLimitExceeded":
                    break
                if error.code != "InvalidParameterValue" or "already in use" not in error.message:
                    raise
            else:
                return f"{volume.id} to attach"
        raise self._no_slot(volume)

    def _await_device(self, volume: Holding) -> None:
        awaited = f"the disk of {volume.id} to appear"
        if self.patience.waited(awaited) >= min(_LONGEST_LAG, self.patience.seconds / 2):
            raise StorageError(
                f"{volume.id} is attached, and no disk of this node has its serial",
                hint="Managed EBS needs a Nitro instance: on Xen, disks have no serial to check",
                reason="ebs_no_device",
            )
        self.patience.pause(awaited)

    def _take_over(self, volume: Holding) -> str:
        state = instance_state(self.ec2, volume.holder)
        awaited = f"{volume.id} to leave the instance {volume.holder}"
        if state in ("terminated", "stopped"):
            # A stopped instance can be started again at any moment, so it is never forced.
            force = state == "terminated" and self.patience.waited(awaited) > _FORCE_AFTER
            if (force or volume.attachment == "attached") and _detach(self.ec2, volume, force=force):
                verb = "forcing" if force else "taking"
                message = f"{verb} {volume.id} from {volume.holder}, which is {state}"
                log.warning("ebs.taken_over", message, volume=volume.id)
            return awaited
        leaving = volume.attachment in ("detaching", "busy") or state in ("shutting-down", "stopping")
        if not (leaving or volume.attachment == "attaching") and (
            self.patience.waited(awaited) >= self.settings.claim_wait or not self.patience.left
        ):
            raise StorageError(
                f"the volume {volume.id} of the job {self.owner.job} is attached to "
                f"the instance {volume.holder}, which is {state}",
                hint="Stop the job's container there first, or give this one another TARDIS_JOB",
                reason="ebs_in_use",
            )
        return awaited

    def _leave_duplicates(self, held: Holdings) -> None:
        """A blank volume that lost a race to another node's is no use to anyone."""
        for each in held.others:
            if each.blank and not each.source:
                if (each.holder, each.attachment) == (self.ec2.instance, "attached"):
                    _detach(self.ec2, each)
                elif each.available and each.id in self._made:
                    clear(self.ec2, [each])

    def _give_up_on(self, failed: Holding, *, expendable: bool) -> str:
        if expendable:
            clear(self.ec2, [failed])
        hint = "Try again" if expendable else "Its disk is lost. Delete it, and the job starts afresh"
        raise Ec2Error(f"EC2 reports that {failed.id} has failed", hint=hint)

    def _tagged(self, kind: str, tags: dict[str, str]) -> list[dict[str, object]]:
        return [{"ResourceType": kind, "Tags": holdings.tag_list(self.owner.tags() | tags)}]


def instance_state(ec2: Ec2, instance: str) -> str:
    for reservation in ec2.describe("DescribeInstances", "Reservations", {"instance-id": instance}):
        for found in reservation["Instances"]:
            state = str(found["State"]["Name"])
            # Its memory still has the file system mounted, and would write to it on waking.
            asleep = state == "stopped" and found.get("HibernationOptions", {}).get("Configured")
            return "stopped and may be hibernating" if asleep else state
    # An instance that has only just started, as much as one that is long gone.
    return "not listed"


def clear(ec2: Ec2, leftovers: Sequence[Holding]) -> bool:
    """Delete what moves and races left behind. Returns whether all of it has gone."""
    gone = [each for each in leftovers if not each.holder and holdings.delete(ec2, each)]
    for each in gone:
        log.info("ebs.deleted", f"deleted {each.id}, which the job no longer needs", volume=each.id)
    return len(gone) == len(leftovers)


def detach_all(ec2: Ec2, owner: VolumeOwner) -> Holdings:
    """Returns once EC2 no longer lists any volume of the job as this instance's."""
    while True:
        held = holdings.survey(ec2, owner)
        here = [each for each in (held.volume, *held.others) if each and each.holder == ec2.instance]
        if not here:
            return held
        for each in here:
            if each.attachment == "attached" or _is_stuck(ec2, each):
                _detach(ec2, each)
        ec2.patience.pause(f"{here[0].id} to detach")


def delete_empty(ec2: Ec2, owner: VolumeOwner, empty: Holding, held: Holdings) -> bool:
    """Delete a volume that was just detached, unless the job's next container has taken it meanwhile."""
    while (now := held.volume) and (now.id, now.use) == (empty.id, empty.use) and not now.holder:
        # Without the volume, a snapshot or copy of it would bring the finished job back.
        if clear(ec2, held.others) and now.state != "in-use" and holdings.delete(ec2, now):
            return True
        ec2.patience.pause(f"{empty.id} to be deleted")
        held = holdings.survey(ec2, owner)
    return False


def _is_stuck(ec2: Ec2, volume: Holding) -> bool:
    return volume.attachment == "attaching" and 0 < volume.attached_at < ec2.now - _STUCK_AFTER


def _detach(ec2: Ec2, volume: Holding, *, force: bool = False) -> bool:
    """With the instance named, EC2 refuses if the volume has moved on since we looked."""
    return ec2.attempt("DetachVolume", _OVERTAKEN, VolumeId=volume.id, InstanceId=volume.holder, Force=force)
