"""Telling a restart from a move. The kubelet stops a container in the same way for both.

If the next container is in the same pod, the stop was a restart, as after a liveness probe has failed.
That asks for a fresh process, unless it may have been a freeze of Tardis's that failed the probe.
"""

from __future__ import annotations

import contextlib
import time
from pathlib import Path
from typing import NamedTuple

from tardis import files, log, records
from tardis.bundle.job import Pod
from tardis.checkpoint.manifest import Manifest
from tardis.errors import Reason, RestoreError
from tardis.linux import process
from tardis.node import transitions
from tardis.node.context import Node
from tardis.node.record import Record, Step
from tardis.records import stored
from tardis.store.model import History, LeaseId

# No probe has a shorter timeout, so a shorter freeze fails none.
LONG_FREEZE = 1
_VERSION = 1
# How long after a thaw the stop for a probe that failed before it may still come.
_AFTERMATH = 30
# The kubelet waits five minutes at most before it tries a container again.
_KEPT_FOR = 86400


@stored("pod lease checkpoint boot follows_freeze")
class Stop(NamedTuple):
    """The last time that the kubelet stopped one container of a pod."""

    pod: Pod
    lease: LeaseId
    # The one that the container was restored from, or had last taken.
    checkpoint: str | None
    boot: str
    follows_freeze: bool

    def led_to(self, found: Manifest) -> bool:
        return found.is_state_of(self.lease.run, self.checkpoint)


def note_stop(record: Record, node: Node) -> None:
    if not (record.pod and record.pod.uid) or record.options.restore == "required":
        return
    path = _path(record.pod, node.state_dir)
    # A SIGKILL may follow the stop signal.
    if (earlier := _read(path)) and earlier.lease.run == record.run:
        return
    is_frozen = record.fenced or bool(record.operation and record.operation.step != Step.WAITING)
    follows_freeze = is_frozen or time.time() - (record.thawed_at or 0) < _AFTERMATH
    stop = Stop(record.pod, record.lease_id, record.checkpoint, process.boot_id(), follows_freeze)
    with log.tolerated("state.failed", "a restart in this pod would bring the same process back"):
        files.make_private_directory(path.parent)
        files.write_json(path, {"version": _VERSION, **records.dump(stop)}, durable=False)
    for other in path.parent.glob("*.json"):
        with contextlib.suppress(OSError):
            if time.time() - other.stat().st_mtime > _KEPT_FOR:
                other.unlink()


def check(record: Record, found: Manifest, history: History, node: Node) -> None:
    """Raises RestoreError if the job's last container was stopped in order to get a fresh process."""
    if not record.pod or record.options.restore == "required":
        return
    stop = _read(_path(record.pod, node.state_dir))
    # A pod gets a new sandbox when its node is started again, and that is no fault of the job's.
    is_restart = stop and (stop.pod, stop.boot) == (record.pod, process.boot_id()) and stop.led_to(found)
    if stop and is_restart and stop.follows_freeze:
        message = "the container was restarted just after Tardis had frozen it, which may have failed a probe"
        hint = "Give its liveness probe a failureThreshold that outlasts a checkpoint"
        log.warning("job.at_risk", message, hint=hint)
        node.state.apply(record, transitions.put_on_probation)
    elif is_restart or history.unhealthy == found.id:
        message = (
            "Kubernetes stopped its last container to get a fresh process, as it does when a probe fails"
        )
        raise RestoreError(
            message, hint="`kubectl describe pod` has the probe's output", reason=Reason.RESTARTED
        )


def forget(record: Record, node: Node) -> None:
    if record.pod:
        drop(record.pod, node.state_dir)


def drop(pod: Pod, state_dir: Path) -> None:
    with contextlib.suppress(OSError):
        _path(pod, state_dir).unlink()


def stops(state_dir: Path) -> list[Stop]:
    return [stop for path in (state_dir / "stops").glob("*.json") if (stop := _read(path))]


def _path(pod: Pod, state_dir: Path) -> Path:
    return state_dir / "stops" / f"{files.encode_name(f'{pod.uid}_{pod.container}')[:200]}.json"


def _read(path: Path) -> Stop | None:
    with contextlib.suppress(OSError, ValueError):
        if (value := files.read_json(path)).get("version") == _VERSION:
            return records.load(Stop, value)
    return None
