"""The agent's hourly round, in a process of its own: `python -m tardis.agent.housekeeping`."""

from __future__ import annotations

import contextlib
import os
import signal
import time
from pathlib import Path

from tardis import files, log, units
from tardis.admin import encryption, inventory, retention
from tardis.carry.files import watchers
from tardis.carry.files.plan import read_plan
from tardis.checkpoint import keys
from tardis.errors import ClaimError, LayerError, SettingsError, TardisError
from tardis.layer import image
from tardis.lifecycle import agent_link, attachment
from tardis.node import scratch
from tardis.node.context import Node
from tardis.storage import ebs

# Over before the next round is due. That one carries on from wherever this one got to.
DEADLINE = 3000
# The kubelet tries a container again within five minutes.
_KEEP_FETCHED = 1800
_KEEP_FAILURES = 7 * 86400
# Whoever made something in the trash is still moving files into it, or removing it.
_TRASH_IN_USE = 600


def keep_house(node: Node) -> None:
    # This node's own disk comes first, since it cannot stall.
    for chore in (
        _empty_trash,
        _drop_old_fetches,
        _drop_old_failures,
        _drop_dead_undo,
        _prune_digests,
        _detach,
        _expire,
        watchers.sweep,
        _encrypt,
    ):
        with log.tolerated("housekeeping.failed", "some old files were left"):
            chore(node)


def _empty_trash(node: Node) -> None:
    for path in _older_than(_TRASH_IN_USE, node.state_dir / "trash"):
        files.remove_tree(path)


def _drop_old_fetches(node: Node) -> None:
    """Those of a job that was given up here, or went to another node."""
    operating = (each for each in node.state.records() if each.operation)
    busy = {scratch.fetched(each.job, each.storage.store, node) for each in operating}
    for home in set(_older_than(_KEEP_FETCHED, node.state_dir / "fetched")) - busy:
        if all(time.time() - each.stat().st_mtime > _KEEP_FETCHED for each in home.glob("*/journal")):
            scratch.unmount_fetched(home)
            files.remove_tree(home)


def _drop_old_failures(node: Node) -> None:
    for path in _older_than(_KEEP_FAILURES, node.state_dir / "failures"):
        files.remove_tree(path)


def _drop_dead_undo(node: Node) -> None:
    # Listed first: a container's record is older than its undo directory.
    directories = list((node.state_dir / "undo").glob("*"))
    runs = {record.run for record in node.state.records()}
    for directory in directories:
        # A plan that cannot be read may be a later version's.
        with contextlib.suppress(LayerError):
            if directory.name not in runs and not _may_be_rolled_back(directory):
                files.remove_tree(directory)


def _may_be_rolled_back(undo_dir: Path) -> bool:
    """The next create on a layer finishes the rollback of a restore that was cut off on it."""
    plan = read_plan(undo_dir)
    return bool(plan and (plan.owner.alive() or (plan.upper and plan.upper.exists())))


def _prune_digests(node: Node) -> None:
    image.prune(node.state_dir / "images")


def _detach(node: Node) -> None:
    for storage in ebs.maybe_attached(node):
        with log.about(job=storage.job):
            attachment.detach(storage, node)


def _expire(node: Node) -> None:
    try:
        limits = node.check_guards("gc_max_age", "gc_max_size").gc_max_age, node.gc_max_size
    except SettingsError:
        # The limits or the store may not be the ones that were meant.
        limits = None, None
    found = inventory.take(node, chore=(f"expire {limits}", 3600))
    outcomes = list(retention.carry_out(retention.plan(found.jobs, *limits, time.time()), node))
    for error in (*found.failures, *outcomes, *retention.sweep(found, node)):
        if isinstance(error, TardisError):
            log.failure("housekeeping.failed", "a store was left as it is", error)
    if sizes := [each.freed for each in outcomes if isinstance(each, retention.Removal)]:
        log.info("housekeeping.done", f"freed {units.show_size(sum(sizes))}", bytes=sum(sizes))


def _encrypt(node: Node) -> None:
    """Until allow_unencrypted_until. One node does the jobs that wait, and each node those that it runs."""
    if not (keys.is_changing_over(node) and (key := keys.load(node).for_writing)):
        return
    here = {record.job for record in node.state.records()}
    running = inventory.take(node, wanted=here.__contains__).jobs if here else []
    waiting = inventory.take(node, None, lambda it: it not in here, chore=("encrypt", 3600)).jobs
    for job in (*running, *waiting):
        with (
            log.tolerated("housekeeping.failed", f"some of {job.store.job} stays in the clear"),
            contextlib.suppress(ClaimError),
        ):
            encryption.encrypt(job, key, node)


def _older_than(seconds: float, directory: Path) -> list[Path]:
    old = []
    for path in directory.glob("*"):
        with contextlib.suppress(FileNotFoundError):
            if time.time() - path.lstat().st_mtime > seconds:
                old.append(path)
    return old


def _time_is_up(*_: object) -> None:
    log.error("housekeeping.failed", f"the round did not end within {DEADLINE}s", reason="timeout")
    os._exit(1)


def main() -> int:
    node = Node.load()
    log.setup(node, "housekeeping")
    signal.signal(signal.SIGALRM, _time_is_up)
    signal.alarm(DEADLINE)
    try:
        # The agent that started this round may be of a release whose files have since been replaced.
        if agent_link.other_version(node):
            agent_link.ensure(node)
        keep_house(node)
    except Exception as error:
        log.failure("housekeeping.failed", "the round was given up", error)
        return 1
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
