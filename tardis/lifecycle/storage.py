"""A container's use of its job's volume: attaching it, holding the claim, and letting both go."""

from __future__ import annotations

import contextlib
import math
import os
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from tardis import files, log, process, volumes, worker
from tardis.checkpoint import claim as claims
from tardis.checkpoint import left_behind
from tardis.checkpoint.claim import Claim, Holder
from tardis.checkpoint.store import Store
from tardis.errors import StorageError, TardisError, reason_of
from tardis.process import Process
from tardis.runc import status
from tardis.settings import Settings
from tardis.state import Container, Record, State
from tardis.volumes import directories, networkfs
from tardis.volumes.base import Reach, Volume

T = TypeVar("T")
# A stop and the next create are often sent together, so a running holder gets a moment to start leaving.
_GRACE = 3
_BACKGROUND_LIMIT = 3600
# No other instance can have the job while its volume stays attached here.
_RELEASE_RETRIES = 5, 30, 120, 600


def store_of(record: Record) -> Store:
    return Store(record.job, record.volume.store)


def claim_of(record: Record) -> Claim:
    return Claim(store_of(record), record.epoch, record.run)


def stalled(where: object, seconds: float) -> StorageError:
    return StorageError(
        f"{where} did not answer for {seconds:g}s",
        hint="Check that mount, or raise store_timeout",
        reason="storage_stalled",
    )


def bounded(where: object, stall: float, work: Callable[[], T], keep: int | None = None) -> T:
    """Do `work` on a store. Every way in which the store can fail becomes a StorageError."""
    try:
        return worker.bounded(work, stall, stalled(where, stall), keep)
    except OSError as error:
        reason = reason_of(error)
        raise StorageError(
            f"{where} cannot be used: {error}", reason=reason.replace("io_error", "")
        ) from None
    except worker.KilledError as error:
        raise StorageError(f"{where} was not reached: {error}", reason=error.reason) from None


def on_store(record: Record, settings: Settings, work: Callable[[], T]) -> T:
    return bounded(f"the store {record.volume.store}", settings.store_timeout, work)


def attach(record: Record, settings: Settings) -> None:
    volume, provider = record.volume, volumes.provider(record.volume.kind)
    allowed = provider.attach_time(settings)
    patience = settings.store_timeout + allowed
    busy = StorageError(f"the volume of {record.job} is still being attached or detached", hint="Try again")

    def work() -> None:
        # An engine kills a create that takes too long, so the wait for a detach counts too.
        wait = process.Deadline(allowed or patience - 1)
        with State(settings.state_dir).job_lock(record.job, wait.left, busy):
            worker.pulse()
            provider.attach(volume, record.options, settings, wait.left)
        directories.make_store(volume)
        remember(volume.store, settings)

    bounded(f"the store {volume.store}", patience, work)


def holder(run: str, settings: Settings, record: Record | None = None) -> Holder:
    names = (str(record.container.root), record.container.id) if record else ("", "")
    pod = f"{record.pod.namespace}/{record.pod.name}" if record and record.pod else ""
    node = State(settings.state_dir).node_id()
    return Holder(run, os.uname().nodename, node, Process.current(), settings.claim_lease, *names, pod)


def lives(other: Holder, me: Holder, shared: bool, exclusive: bool, settings: Settings) -> bool | None:
    """Whether a claim's holder is alive, where this node can tell without waiting for its lease."""
    if (other.node, other.process.boot) == (me.node, process.boot_id()):
        if not other.container:
            return other.process.alive()
        record = State(settings.state_dir).load(Container(Path(other.root), other.container))
        if record and record.run == other.run:
            return record.alive() or bool(record.operation and record.operation.owner.alive())
        # Without its record, only runc knows. A record of a later run means that this one has ended.
        return not record and status.running(Path(other.root), other.container) is not None
    # Machines made from one disk image share a node id, so a reboot is only believed on a private disk.
    return False if exclusive or (other.node == me.node and not shared) else None


def is_shared(volume: Volume) -> bool:
    """Whether other nodes can reach the store. Call from a worker."""
    return volumes.reach(volume) is Reach.ALL_AT_ONCE or networkfs.is_network_mount(volume.store)


def hold(record: Record, settings: Settings) -> tuple[Record, bool]:
    """Get the job's claim. Also says whether the job has anything to restore."""
    store, me = store_of(record), holder(record.run, settings, record)
    # Kubernetes creates a pod's successor as soon as it has asked the old one to stop.
    grace = settings.claim_wait if record.pod else _GRACE

    def work() -> tuple[int, bool, bool, float]:
        store.current()
        shared, exclusive = is_shared(record.volume), volumes.reach(record.volume) is Reach.ONE_AT_A_TIME
        claim, before = claims.acquire(
            store, me, lambda other: lives(other, me, shared, exclusive, settings), settings.claim_wait, grace
        )
        if before and before.phase == claims.FINISHED:
            remove_checkpoint(claim)
        left_behind.warn(store)
        any_checkpoint = bool(store.current() or store.generations())
        if shared and any_checkpoint and record.options.workdir_container_path:
            directories.revalidate_work(record.volume)
        renewed = lease_clock()
        claim.confirm()
        return claim.epoch, shared, any_checkpoint, renewed

    epoch, shared, any_checkpoint, renewed = on_store(record, settings, work)
    if shared:
        record.container.renewal_stamp.touch(0o600)
        note_renewal(record, renewed)
    changes = {"epoch": epoch, "shared": shared, "lease": me.lease, "released": False}
    return State(settings.state_dir).update(record, **changes), any_checkpoint


def confirm(record: Record, settings: Settings) -> None:
    """Raises ClaimError unless the container still has its job."""
    on_store(record, settings, claim_of(record).confirm)


def lease_clock() -> float:
    """This clock goes on while the machine is suspended, as other nodes' do."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def note_renewal(record: Record, moment: float) -> None:
    with contextlib.suppress(OSError):
        os.utime(record.container.renewal_stamp, (moment, moment))


def last_renewal(record: Record) -> float | None:
    """By `lease_clock`. It outlasts an agent, so that the next one knows how much of the lease is left."""
    try:
        moment = record.container.renewal_stamp.stat().st_mtime
    except OSError:
        return None
    return moment if moment <= lease_clock() else None


def announce_leaving(record: Record, patience: float = 0.5) -> None:
    """Have the job's next container wait for this one. A stalled store must not hold a signal up."""
    with contextlib.suppress(TardisError):
        bounded("the store", patience, lambda: claim_of(record).announce(claims.LEAVING))


def remove_checkpoint(claim: Claim) -> None:
    if claim.store.remove_current(claim.fence):
        log.info("checkpoint.removed", "the job finished, so its checkpoint was removed", reason="finished")
    left_behind.catch_up(claim, math.inf)


def let_go(record: Record, settings: Settings, *, delay: float = 0) -> Record:
    """Free the space of what was removed and give the volume up, in the background: engines do not wait."""
    record = State(settings.state_dir).update(record, detached=True)

    def work() -> None:
        purge(record)
        for pause in delay, *_RELEASE_RETRIES:
            time.sleep(pause)
            if give_up(record.volume, settings, record.run):
                return

    worker.in_background(work, _BACKGROUND_LIMIT)
    return record


def give_up(volume: Volume, settings: Settings, run: str = "") -> bool:
    """Detach a volume, unless a container other than `run` has it. False if that failed, which is logged."""
    state, busy = State(settings.state_dir), StorageError(f"the volume of {volume.job} stayed busy")
    with (
        log.tolerated("storage.release_failed", "the volume was not given up"),
        state.job_lock(volume.job, 600, busy),
    ):
        if all(other.detached or other.run == run for other in state.records(volume.job)):
            volumes.provider(volume.kind).detach(volume, settings)
        return True
    return False


def purge(record: Record) -> None:
    with log.tolerated("storage.purge_failed", "removed files still take up space"):
        store_of(record).purge()
        directories.purge_work(record.volume)


def purge_later(record: Record) -> None:
    worker.in_background(lambda: purge(record), _BACKGROUND_LIMIT)


def known_stores(settings: Settings) -> list[Path]:
    """The default store, and every other that a container on this node has used."""
    return list(dict.fromkeys([settings.checkpoint_dir.resolve(), *used_stores(settings)]))


def used_stores(settings: Settings) -> list[Path]:
    """This touches none of them."""
    return [link.readlink() for link in sorted((settings.state_dir / "stores").glob("*"))]


def remember(base: Path, settings: Settings) -> None:
    with contextlib.suppress(OSError):
        files.make_private_directory(settings.state_dir / "stores")
        (settings.state_dir / "stores" / f"{zlib.crc32(bytes(base)):08x}").symlink_to(base)
