"""What the agent has done in child processes, and when: timed checkpoints, releases, and housekeeping."""

from __future__ import annotations

import contextlib
import math
import os
import subprocess
import sys
import threading
import time
from dataclasses import dataclass

from tardis import gpu
from tardis.carry.files import watchers
from tardis.errors import TardisError
from tardis.lazy import watch
from tardis.lifecycle import claims, succession, task
from tardis.lifecycle.save import forecast
from tardis.linux import process
from tardis.node import transitions
from tardis.node.context import Node
from tardis.node.record import Phase, Record, Trigger

# An engine's own `delete` usually comes first, and saves us the work.
_RELEASE_AFTER, _LEFT_AFTER, _RETIRE_AFTER = 1, 10, 60
_RETRY = 60
# A timed checkpoint that takes longer than this no longer keeps the others waiting.
_STUCK = 60
_HOUSEKEEPING_EVERY = 3600
_MAX_TASKS = 8
_WATCHERS_EVERY = 2
_SUCCESSORS_EVERY = 4
_FORECAST_PAUSE = 15
_SHUTDOWN = 300
_SOON = 5
_GPU_EVERY = 60
# For so long a probe gets to judge a job that Tardis leaves alone.
_PROBATION = 300


@dataclass
class _Schedule:
    checkpoint_at: float
    digested: bool = False
    ended_at: float | None = None
    abandoned_by: process.Process | None = None
    tries: int = 0
    retry_at: float = 0
    look_at: float = 0
    forecast_at: float = 0
    measure_at: float = 0
    action: str = ""
    child: subprocess.Popen[bytes] | None = None
    started_at: float = 0


class _Lookout(threading.Thread):
    """Looks out for a Deployment's new pod that asks for a job of this node's. See lifecycle/succession.py.

    One for each job, since it may be stuck on its store for good.
    """

    def __init__(self, record: Record, node: Node) -> None:
        super().__init__(daemon=True)
        self._record, self._node = record, node
        self.done = threading.Event()
        self.is_asked = False

    def run(self) -> None:
        beat = None
        while not self.done.wait(_SUCCESSORS_EVERY):
            self.is_asked = False
            with contextlib.suppress(TardisError, OSError):
                me = claims.holder(self._record.run, self._node, self._record)
                request = succession.requests(self._record, None).claim()
                # One that is not renewed was left by a create that has ended.
                is_renewed = bool(request and beat not in (None, request.beat))
                self.is_asked = is_renewed and succession.replaces(succession.holder_of(request), me)
                beat = request.beat if request else None


class Chores:
    def __init__(self) -> None:
        self._plans: dict[str, _Schedule] = {}
        self._housekeeper: subprocess.Popen[bytes] | None = None
        self._housekeeping_at = time.monotonic() + 600
        self._limits: object = None, None
        self._lookouts: dict[str, _Lookout] = {}

    def tick(self, records: list[Record], node: Node, *, doomed: bool) -> None:
        now, present = time.monotonic(), {record.run for record in records}
        for run, plan in list(self._plans.items()):
            if plan.child and plan.child.poll() is not None:
                plan.child.communicate()
                plan.child = None
            if run not in present and not plan.child:
                del self._plans[run]
        for record in records:
            if record.run not in self._plans:
                self._plans[record.run] = _Schedule(now + first_delay(record))
        for record in (each for each in records if (each.stop_lapses_at or math.inf) < time.time()):
            with contextlib.suppress(TardisError, OSError):
                node.state.apply(record, transitions.stop_lapsed, time.time())
        asked = self._asked_for(records, node)
        for record in (each for each in records if each.run in asked and not _is_stopping(each)):
            if not (plan := self._plans[record.run]).child:
                self._retrying(record, plan, "handover", now)
        for record in sorted(records, key=lambda each: self._plans[each.run].checkpoint_at):
            self._attend(record, self._plans[record.run], node, doomed, now)
        self._keep_house(node, now)

    def hasten(self, runs: set[str]) -> None:
        """Have their timers come soon, but not before others that are about to finish have."""
        for plan in (self._plans[run] for run in runs & self._plans.keys()):
            plan.checkpoint_at = min(plan.checkpoint_at, time.monotonic() + _SOON)

    def _asked_for(self, records: list[Record], node: Node) -> set[str]:
        """The runs whose job is asked for."""
        running = (each for each in records if each.has_process and each.holds_claim)
        wanted = {each.run: each for each in running if succession.applies_to(each)}
        for run in self._lookouts.keys() - wanted.keys():
            self._lookouts.pop(run).done.set()
        for run in wanted.keys() - self._lookouts.keys():
            self._lookouts[run] = _Lookout(wanted[run], node)
            self._lookouts[run].start()
        return {run for run, lookout in self._lookouts.items() if lookout.is_asked}

    def _attend(self, record: Record, plan: _Schedule, node: Node, doomed: bool, now: float) -> None:
        interval = record.options.checkpoint_interval
        watch.end_if_unserved(record, node)
        if interval and record.group and (record.standstill or (record.operation and not plan.child)):
            # One member's timer does for all.
            plan.checkpoint_at = max(plan.checkpoint_at, now + interval)
        if plan.child:
            if interval and plan.action == "checkpoint":
                # A job whose checkpoints take longer than its interval still gets to run.
                plan.checkpoint_at = max(plan.checkpoint_at, now + min(interval, now - plan.started_at))
        elif record.operation and not record.operation.owner.alive():
            if plan.abandoned_by != record.operation.owner:
                # The pause after one operation's repair must not keep the next one's job frozen.
                plan.abandoned_by, plan.tries, plan.retry_at = record.operation.owner, 0, 0
            self._retrying(record, plan, "release", now)
        elif record.has_exited or not (record.init or record.alive()):
            plan.ended_at = plan.ended_at or now
            rebooted = record.creator.boot != process.boot_id()
            is_due = rebooted or now - plan.ended_at > _RETIRE_AFTER
            is_left = now - plan.ended_at > _LEFT_AFTER and record.is_forgotten()
            if is_left or (is_due and not _known_to_runc(record)):
                self._retrying(record, plan, "retire", now)
            elif now - plan.ended_at > _RELEASE_AFTER and record.holds_claim:
                self._retrying(record, plan, "release", now)
        elif record.phase is Phase.CREATING and not record.operation and (running := record.status()):
            # Its `start` went to plain runc. Without an init, it would get no timer and no notice.
            if not running.waits_for_start:
                with contextlib.suppress(TardisError, OSError):
                    node.state.apply(record, transitions.started, running.init)
        elif record.phase in (Phase.RUNNING, Phase.STOPPING) and not (doomed or _is_stopping(record)):
            plan.tries = 0
            is_due = now >= plan.checkpoint_at or bool(
                interval and self._is_pressing(record, plan, node, now)
            )
            is_due = is_due and not (_is_on_probation(record) or record.fetcher)
            if plan.look_at <= now and self._has_lost_a_watcher(record, plan, node, now):
                self._start(record, plan, now, "watch")
            elif interval and is_due and not self._busy("checkpoint", now):
                plan.checkpoint_at = now + interval
                if (running := record.status()) and not running.paused():
                    timeout = node.checkpoint_timeout
                    self._start(record, plan, now, "checkpoint", Trigger.INTERVAL, timeout, True)
            elif not plan.digested and time.time() - record.created > 5 and not self._busy("digest", now):
                plan.digested = True
                self._start(record, plan, now, "digest")
            elif plan.digested and plan.measure_at <= now and not self._busy("measuring", now):
                plan.measure_at = now + _GPU_EVERY
                if record.init and os.path.lexists(f"/proc/{record.init.pid}/root{gpu.CONTROL}"):
                    self._start(record, plan, now, "measuring")

    @staticmethod
    def _is_pressing(record: Record, plan: _Schedule, node: Node, now: float) -> bool:
        """The pause after a try also holds for one that has failed."""
        if now < plan.forecast_at or now - plan.started_at < _FORECAST_PAUSE:
            return False
        plan.forecast_at = now + _WATCHERS_EVERY
        return forecast.is_pressing(record, node)

    @staticmethod
    def _has_lost_a_watcher(record: Record, plan: _Schedule, node: Node, now: float) -> bool:
        plan.look_at = now + _WATCHERS_EVERY
        return bool(watchers.killed(record, node))

    def _retrying(self, record: Record, plan: _Schedule, action: str, now: float) -> None:
        if now >= plan.retry_at and sum(bool(each.child) for each in self._plans.values()) < _MAX_TASKS:
            plan.tries += 1
            plan.retry_at = now + min(2 ** min(plan.tries, 8) / 2, _RETRY)
            self._start(record, plan, now, action)

    def _start(self, record: Record, plan: _Schedule, now: float, action: str, *arguments: object) -> None:
        plan.action, plan.started_at = action, now
        plan.child = task.start(record, action, *arguments)

    def _busy(self, action: str, now: float) -> bool:
        plans = self._plans.values()
        return any(each.child and each.action == action and now - each.started_at < _STUCK for each in plans)

    def _keep_house(self, node: Node, now: float) -> None:
        if self._housekeeper and self._housekeeper.poll() is None:
            return
        limits = node.gc_max_age, node.gc_max_size
        if now >= self._housekeeping_at or limits != self._limits:
            self._housekeeping_at, self._limits = now + _HOUSEKEEPING_EVERY, limits
            self._housekeeper = subprocess.Popen(
                [sys.executable, "-P", "-m", "tardis.agent.housekeeping"],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )


def first_delay(record: Record) -> float:
    """Containers that start together get their first checkpoint at different times in its second half."""
    interval = record.options.checkpoint_interval or 0
    share = 0.5 + int(record.run, 16) % 1000 / 2000
    since = max(record.created, record.checkpoint_time or 0)
    return max(0, interval * share - max(0, time.time() - since))


def _is_stopping(record: Record) -> bool:
    """A job that is shutting down must not be saved so. But some outlive their signal."""
    return time.time() - (record.signalled_at or 0) < _SHUTDOWN


def _is_on_probation(record: Record) -> bool:
    """A restart in this time is not a freeze's fault, and so gives a fresh process."""
    return record.is_on_probation and time.time() - (record.restored_at or 0) < _PROBATION


def _known_to_runc(record: Record) -> bool:
    return (record.container.root / record.container.id).exists()
