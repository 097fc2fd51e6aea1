"""A restored container's start: holding the job until then, and what the engine's `start` then does."""

from __future__ import annotations

import os
import time
from pathlib import Path
from typing import NamedTuple

from tardis import log
from tardis.bundle import config
from tardis.bundle.config import Bundle
from tardis.carry import arrival
from tardis.carry.network import connected
from tardis.lifecycle import job_commands, thaw
from tardis.lifecycle.gpu import notes
from tardis.lifecycle.restore import engine_hooks
from tardis.linux import mounts, process
from tardis.node import transitions
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.runc.argv import Invocation


class StartNeeds(NamedTuple):
    # The engine will call `start`.
    follows: bool
    # The job stays frozen until then, since it has no network before, or until its group is there.
    is_held: bool
    # `run` has something to do.
    is_due: bool


def needs(record: Record, bundle: Bundle, original: Invocation) -> StartNeeds:
    follows = original.subcommand == "create"
    is_held = (follows and connected.gets_network_at_start(record, bundle)) or bool(record.standstill)
    return StartNeeds(
        follows, is_held, is_held or bool(record.options.after_restore) or engine_hooks.has_poststart(bundle)
    )


def hold(record: Record) -> None:
    """Freeze the container while CRIU still has its processes stopped."""
    with log.tolerated("restore.start_failed", "the job runs before its container is ready"):
        if (running := record.status()) and running.cgroup and running.can_freeze():
            # runc has put CRIU into the container's cgroup, and CRIU has yet to finish.
            ours = _own_cgroup_beside(running.cgroup)
            for pid in {*running.pids()} - {*process.tree(running.init.pid)}:
                (ours / "cgroup.procs").write_text(str(pid))
            running.freeze()


def give_gpus(record: Record, node: Node) -> None:
    """CRIU has let go of the processes. If this raises, they have been ended before they ran."""
    if (debt := notes.debt(record, node)) and (running := record.status()):
        from tardis.lifecycle import retrap
        from tardis.lifecycle.gpu import giving

        try:
            retrap.if_due(record, running, node)
            giving.give(record, running, node, debt)
        except BaseException:
            running.kill()
            raise


def release(record: Record, node: Node) -> None:
    if running := record.status():
        thaw.resume(record, running, node)


def run(record: Record, node: Node) -> None:
    with log.tolerated("restore.start_failed", "the restored container's start was not completed"):
        try:
            arrival.before_start(record, config.read(record.bundle))
        finally:
            release(record, node)
    if record.standstill:
        from tardis.lifecycle.groups import standstill

        with log.tolerated("group.failed", "the job's connections may time out while it waits"):
            standstill.suspend_timeouts(record, node)
        node.state.apply(record, transitions.made_ready, time.time())
    else:
        run_commands(record, node)


def run_commands(record: Record, node: Node) -> None:
    """Once the job runs."""
    with log.tolerated("restore.start_failed", "the restored container's start was not completed"):
        job_commands.after_restore(record, bundle := config.read(record.bundle), node)
        engine_hooks.run_poststart(record, bundle, node)


def _own_cgroup_beside(cgroup: Path) -> Path:
    mount = mounts.holding(cgroup)
    path = process.cgroups_of(os.getpid())["" if mount.type == "cgroup2" else "freezer"]
    return mount.point / path.relative_to(mount.root) if path.is_relative_to(mount.root) else mount.point
