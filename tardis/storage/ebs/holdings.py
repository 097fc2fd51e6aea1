"""What EC2 holds for a job, as the tags tell it. docs/internals/stores.md describes them.

A move to another zone makes a snapshot, and from that a copy. Deleting the source commits the move, since
EC2 refuses that while any instance has it attached. Until then the source is the job's volume.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from typing import Any

from tardis import files
from tardis.bundle.job import Job
from tardis.errors import StorageError
from tardis.storage.ebs.ec2 import Ec2

VERSION = "1"
FORMAT, CLUSTER, KEY = "tardis:version", "tardis:cluster", "tardis:key"
NAMESPACE, JOB = "tardis:namespace", "tardis:job"
# Changed before each mount. A snapshot or copy that has another value than its source is out of date.
USE, NEVER = "tardis:use", "never"
# "VOLUME USE": what a snapshot or copy was made from.
SOURCE = "tardis:source"
# "USE TIME CONTENT": since when nothing has had it attached. It is void once the use has changed.
IDLE = "tardis:idle"
NOTHING, RESULTS, CHECKPOINT, UNKNOWN = "nothing", "results", "checkpoint", "unknown"


@dataclass(frozen=True)
class VolumeOwner:
    cluster: str
    job: Job

    @property
    def key(self) -> str:
        """A job's name can be longer than a tag, and a filter would take a `*` in it for a wildcard."""
        return digest(self.cluster, self.job.path)

    def tags(self) -> dict[str, str]:
        namespace, name = self.job.path.parts
        return {
            "Name": f"tardis {namespace}/{name}"[:255],
            FORMAT: VERSION,
            CLUSTER: self.cluster,
            KEY: self.key,
            NAMESPACE: namespace,
            JOB: name,
        }


@dataclass(frozen=True)
class Holding:
    """A volume or a snapshot."""

    id: str
    state: str
    gib: int
    created: float
    tags: dict[str, str]
    zone: str = ""
    # The instance that it is attached to, and the state of that attachment.
    holder: str = ""
    attachment: str = ""
    attached_at: float = 0

    @property
    def is_snapshot(self) -> bool:
        return self.id.startswith("snap-")

    @property
    def use(self) -> str:
        return self.tags.get(USE, "")

    @property
    def blank(self) -> bool:
        return self.use == NEVER

    @property
    def source(self) -> str:
        return self.tags.get(SOURCE, "").partition(" ")[0]

    @property
    def has_replaced_source(self) -> bool:
        """A copy is not mounted before its source is deleted."""
        return bool(self.source) and self.tags[SOURCE] != f"{self.source} {self.use}"

    @property
    def available(self) -> bool:
        return self.state == "available" and not self.holder

    @property
    def job(self) -> Job | None:
        namespace, name = self.tags.get(NAMESPACE), self.tags.get(JOB)
        return Job(files.decode_name(namespace), files.decode_name(name)) if namespace and name else None

    @property
    def idle(self) -> tuple[int, str] | None:
        """Since when, and what it holds."""
        match self.tags.get(IDLE, "").split(" "):
            case [use, since, content] if use == self.use and since.isdecimal():
                return int(since), content
        return None


@dataclass(frozen=True)
class Holdings:
    volume: Holding | None
    # How far a move has come.
    snapshot: Holding | None
    copy: Holding | None
    # Everything but `volume`.
    others: tuple[Holding, ...]


def digest(*parts: object) -> str:
    return hashlib.sha256("\n".join(map(str, parts)).encode()).hexdigest()[:40]


def descent(source: str, use: str) -> dict[str, str]:
    return {USE: use, SOURCE: f"{source} {use}"}


def survey(ec2: Ec2, owner: VolumeOwner) -> Holdings:
    return arrange(owner.job, listing(ec2, {f"tag:{KEY}": owner.key}))


def listing(ec2: Ec2, filters: dict[str, str]) -> list[Holding]:
    """In the whole region."""
    volumes = map(_volume, ec2.describe("DescribeVolumes", "Volumes", filters))
    snapshots = map(_snapshot, ec2.describe("DescribeSnapshots", "Snapshots", filters, OwnerIds=["self"]))
    return [each for each in (*volumes, *snapshots) if each.state not in ("deleting", "deleted")]


def arrange(job: Job, found: list[Holding]) -> Holdings:
    """Every node that sees the same resources picks the same volume."""
    # A list that lags can still show a source, which would make its copy look out of date.
    replaced = {each.source for each in found if each.has_replaced_source}
    found = [each for each in found if each.id not in replaced]
    found.sort(key=lambda each: (each.created, each.id))
    for each in found:
        if each.tags.get(FORMAT) != VERSION:
            raise StorageError(
                f"{each.id} has format {each.tags.get(FORMAT)!r}, and this Tardis reads {VERSION}",
                hint="Upgrade Tardis on this node",
                reason="ebs_format",
            )
    volumes = {each.id: each for each in found if not each.is_snapshot}
    originals = [each for each in volumes.values() if each.source not in volumes]
    used = [each for each in originals if not each.blank]
    if len(used) > 1:
        raise StorageError(
            f"the job {job} has more than one volume with data: {', '.join(each.id for each in used)}",
            hint=f"Remove the tag {KEY} from all but the one to carry on with",
            reason="ebs_ambiguous",
        )
    volume = next(iter(used or originals), None)
    others = tuple(each for each in found if each is not volume)
    if not volume:
        # The move was committed, and its copy is gone or does not show yet.
        return Holdings(None, others[-1] if others else None, None, others)
    current = [each for each in others if (each.source, each.use) == (volume.id, volume.use)]
    snapshot = next((each for each in current if each.is_snapshot), None)
    return Holdings(volume, snapshot, next((each for each in current if not each.is_snapshot), None), others)


def tag(ec2: Ec2, volume: Holding, tags: dict[str, str]) -> None:
    ec2.call("CreateTags", Resources=[volume.id], Tags=tag_list(tags))


def tag_idle(ec2: Ec2, volume: Holding, content: str) -> int:
    since = int(ec2.now)
    tag(ec2, volume, {IDLE: f"{volume.use} {since} {content}"})
    return since


def tag_list(tags: dict[str, str]) -> list[dict[str, str]]:
    return [{"Key": key, "Value": value} for key, value in tags.items()]


def delete(ec2: Ec2, resource: Holding) -> bool:
    """False if it is in use, still being made or already gone, or if EC2 gave no answer."""
    if resource.is_snapshot:
        excused = "InvalidSnapshot.NotFound", "InvalidSnapshot.InUse", "IncorrectState"
        return ec2.attempt("DeleteSnapshot", excused, SnapshotId=resource.id)
    excused = "InvalidVolume.NotFound", "VolumeInUse", "IncorrectState"
    return ec2.attempt("DeleteVolume", excused, VolumeId=resource.id)


def _volume(raw: dict[str, Any]) -> Holding:
    attached: dict[str, Any] = next((a for a in raw.get("Attachments", ()) if a["State"] != "detached"), {})
    facts = raw["VolumeId"], raw["State"], raw["Size"], raw["CreateTime"].timestamp(), _tags(raw)
    since = attached["AttachTime"].timestamp() if "AttachTime" in attached else 0
    holder, state = attached.get("InstanceId", ""), attached.get("State", "")
    return Holding(*facts, raw["AvailabilityZone"], holder, state, since)


def _snapshot(raw: dict[str, Any]) -> Holding:
    created = raw["StartTime"].timestamp()
    return Holding(raw["SnapshotId"], raw["State"], raw["VolumeSize"], created, _tags(raw))


def _tags(raw: dict[str, Any]) -> dict[str, str]:
    return {each["Key"]: each.get("Value", "") for each in raw.get("Tags", ())}
