"""What the jobs themselves wrote down, and the nodes' logs, held to the promises. Each gives the breaches."""

import itertools
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from integration.scenes import STATE
from integration.soak.fleet import Fleet, Member


@dataclass(frozen=True, order=True)
class Run:
    """One container's beats."""

    first: float
    last: float
    container: str
    token: str

    @property
    def job(self) -> str:
        return self.container.partition("-")[0]


def runs(beats: Path) -> list[Run]:
    found = []
    for file in beats.iterdir():
        # The first beat of a restored job may have read the clock before its checkpoint.
        if lines := [line.split() for line in file.read_text().splitlines()[1:]]:
            found.append(Run(float(lines[0][1]), float(lines[-1][1]), file.name, lines[0][0]))
    return sorted(found)


def overlaps(all_runs: list[Run]) -> list[str]:
    pairs = itertools.combinations(all_runs, 2)
    return [f"{a} ran beside {b}" for a, b in pairs if a.job == b.job and b.first <= a.last]


def wrong_files(fleet: Fleet) -> list[str]:
    """A restore would undo the job's own report, but not its beat."""
    said = [f"{path.name}: {path.read_text()}" for path in fleet.volume.glob("wrong-*")]
    return said + [path.name for path in fleet.beats.iterdir() if "wrong" in path.read_text()]


def unexplained_fresh_starts(all_runs: list[Run], log: list[dict]) -> list[str]:
    """A new token needs a fresh start in the log, and that needs a cause if the job had a checkpoint."""
    breaches, saved, afresh = [], set(), set()
    for line in sorted(log, key=_began):
        event, job = line["event"], line.get("job")
        if event in ("checkpoint.succeeded", "restore.succeeded"):
            saved.add(job)
        elif _ends_a_checkpoint(line):
            saved.discard(job)
        elif event == "job.fresh_start":
            afresh.add(line["container"])
            breaches += [f"started afresh beside its checkpoint: {line}"] * (job in saved)
        # No fault here harms a stored byte, or is a bug.
        if line.get("reason") in ("damaged", "internal_error"):
            breaches.append(f"should never happen: {line}")
    tokens = set()
    for run in all_runs:
        if run.token not in tokens and run.container not in afresh and not _was_restored(run, log):
            breaches.append(f"{run} has a new token, and the log has no fresh start")
        tokens.add(run.token)
    return breaches


def unproven_kills(log: list[dict]) -> list[str]:
    """A job is taken only from a container that was silent for a lease, which one of the nodes logs."""
    frozen = {line["container"] for line in log if line["event"] in ("claim.frozen", "claim.fence_failed")}
    takeovers = " ".join(line["message"] for line in log if line["event"] == "claim.expired")
    lost = (line for line in log if line["event"] == "claim.lost" and line["container"] not in frozen)
    return [f"killed without cause: {line}" for line in lost if f" {line['container']} " not in takeovers]


def _ends_a_checkpoint(line: dict) -> bool:
    # A create that is killed may have set the checkpoint aside, and have logged only the cause.
    if line["event"] == "restore.failed":
        return line["message"].startswith("the job starts afresh")
    return line["event"] in ("checkpoint.removed", "checkpoint.set_aside") and line["reason"] != "superseded"


def _began(line: dict) -> float:
    """A checkpoint is logged after its claim is released, so its removal can come first in the log."""
    lasted = line["duration"] if line["event"] == "checkpoint.succeeded" else 0
    return datetime.fromisoformat(line["time"]).timestamp() - lasted


def _was_restored(run: Run, log: list[dict]) -> bool:
    """A job can be saved before it has written two beats."""
    return any(line["event"] == "restore.files_in" and line["container"] == run.container for line in log)


def leftovers(fleet: Fleet) -> list[str]:
    """Once every container and every checkpoint has been removed."""
    stored = [path for path in fleet.export.glob("checkpoint/*/**/*") if path.name != ".jobs"]
    stored += fleet.bucket.keys("soak/_data") if fleet.bucket else []
    return [*map(str, stored), *(f"{m.name}: {each}" for m in fleet.members for each in _left_on(m))]


def _left_on(member: Member) -> list[str]:
    script = f"""
        pgrep -af '^[^ ]*(criu|runc|python3 -Sc|python[^ ]* .*(bin/tardis-|task ))' | grep -v containerd-shim
        pgrep -af '^[^ ]*python[^ ]* .*tardis[.]undo|^/bin/sh -c cd '
        find {STATE}/containers {STATE}/undo {STATE}/trash {STATE}/fetched -mindepth 1
        find /run/containerd/runc/default -mindepth 1
        grep -rlxE 'FROZEN|FREEZING|1' /sys/fs/cgroup --include=freezer.state --include=cgroup.freeze
        grep -e criu-root -e /rootfs -e /images/pages /proc/mounts
    """
    return member.node.run("sh", "-c", script, check=False).stdout.splitlines()
