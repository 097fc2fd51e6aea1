"""Prometheus metrics. Wrappers and tasks report their outcomes over the agent's socket."""

from __future__ import annotations

import contextlib
import functools
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any
from wsgiref.simple_server import WSGIServer

import prometheus_client
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Info
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

import tardis
from tardis import log
from tardis.agent.roster import Roster
from tardis.agent.tallies import Tallies
from tardis.bundle.job import Job
from tardis.errors import TardisError
from tardis.lifecycle.save import forecast
from tardis.node.context import Node
from tardis.node.record import Trigger

_SECONDS = 0.25, 0.5, 1, 2, 5, 10, 20, 30, 60, 120, 300, 600
_RETRY = 2


class _Jobs(Collector):
    def __init__(self, roster: Roster, left_behind: Callable[[], Iterable[Job]]) -> None:
        self._roster, self._left_behind = roster, left_behind

    def collect(self) -> Iterator[GaugeMetricFamily]:
        def gauge(name: str, meaning: str) -> GaugeMetricFamily:
            # Prometheus keeps the label `job` for itself, and Kubernetes' discovery adds `namespace`.
            return GaugeMetricFamily(name, meaning, labels=["tardis_job"])

        age = gauge(
            "tardis_checkpoint_age_seconds",
            "Seconds since a running job's last checkpoint, or else its start.",
        )
        interval = gauge("tardis_checkpoint_interval_seconds", "A running job's TARDIS_CHECKPOINT_INTERVAL.")
        frozen = gauge("tardis_job_frozen", "1 while a job is frozen because its claim cannot be renewed.")
        at_risk = gauge(
            "tardis_job_at_risk", "1 if a running job's last checkpoint or check found an obstacle."
        )
        last = gauge(
            "tardis_last_checkpoint_seconds", "How long a running job's last checkpoint would now take."
        )
        running = [record for record in self._roster.records if record.has_process]
        node = Node.load()
        for name, record in {log.plain(str(each.job)): each for each in running}.items():
            age.add_metric([name], max(time.time() - (record.checkpoint_time or record.created), 0))
            last.add_metric([name], forecast.of(record, node).seconds)
            frozen.add_metric([name], record.fenced)
            at_risk.add_metric([name], bool(record.at_risk))
            if record.options.checkpoint_interval:
                interval.add_metric([name], record.options.checkpoint_interval)
        behind = gauge(
            "tardis_job_left_behind",
            "1 while a job has a set-aside checkpoint with more progress than it has now.",
        )
        for name in {log.plain(str(job)) for job in self._left_behind()}:
            behind.add_metric([name], 1)
        yield from (age, interval, frozen, at_risk, last, behind)
        yield GaugeMetricFamily("tardis_containers", "Enabled containers that are running.", len(running))


class Metrics:
    def __init__(self, roster: Roster, left_behind: Callable[[], Iterable[Job]] = list) -> None:
        prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = registry = CollectorRegistry()
        registry.register(_Jobs(roster, left_behind))
        self.tallies = Tallies()
        registry.register(self.tallies)
        counter = functools.partial(Counter, registry=registry)
        histogram = functools.partial(Histogram, buckets=_SECONDS, registry=registry)
        labels = ["outcome", "reason"]
        self._counts = {
            "checkpoint": counter(
                "tardis_checkpoints", "Checkpoints that succeeded or failed.", [*labels, "trigger"]
            ),
            "restore": counter("tardis_restores", "Restores that succeeded, failed or were skipped.", labels),
        }
        self._seconds, self._bytes = {}, {}
        for kind in self._counts:
            meaning = f"How long each successful {kind} took."
            self._seconds[kind] = histogram(f"tardis_{kind}_duration_seconds", meaning)
            self._bytes[kind] = counter(f"tardis_{kind}_bytes", f"Stored bytes of all {kind}s.")
        # For alerts: increase() misses the first failure for a reason, since its counter is born at 1.
        self._last_failure = Gauge(
            "tardis_last_failure_timestamp_seconds",
            "When a checkpoint or restore last failed for this reason.",
            ["operation", "reason"],
            registry=registry,
        )
        agent = Info("tardis_agent", "The version that the agent runs.", registry=registry)
        agent.info({"version": tardis.__version__})
        self._counts["restore"].labels("succeeded", "")
        for trigger in (each for each in Trigger if each != Trigger.CHECK):
            self._counts["checkpoint"].labels("succeeded", "", trigger)
        self._address = ""
        self._server: WSGIServer | None = None
        self._lock = threading.Lock()

    def count(self, report: dict[str, Any]) -> None:
        with contextlib.suppress(KeyError, TypeError, ValueError):
            kind, outcome, reason = report["operation"], report["outcome"], report.get("reason", "")
            trigger = [report["trigger"]] if kind == "checkpoint" else []
            self._counts[kind].labels(*log.plain([outcome, reason, *trigger])).inc()
            if outcome == "failed":
                self._last_failure.labels(kind, log.plain(reason)).set_to_current_time()
            elif outcome == "succeeded":
                self._seconds[kind].observe(report["seconds"])
                self._bytes[kind].inc(report.get("bytes") or 0)

    def listen(self, address: str) -> None:
        """Serve at `address`, as soon as it is free. Empty means nowhere."""
        with self._lock:
            if address == self._address:
                return
            if self._server:
                self._server.shutdown()
                self._server.server_close()
            self._address, self._server = address, None
        self._bind(address, 0)

    def _bind(self, address: str, tries: int) -> None:
        with self._lock:
            if not address or address != self._address or self._server:
                return
            host, _, port = address.rpartition(":")
            try:
                self._server, _ = prometheus_client.start_http_server(
                    int(port), host.strip("[]"), self.registry
                )
            except (OSError, UnicodeError) as error:
                # Not at the first try: an agent that has just been replaced keeps its port until it exits.
                if tries == 1:
                    cause = TardisError(str(error), hint="Set metrics_address", reason="address_unavailable")
                    log.failure("metrics.failed", f"there are no metrics at {address}", cause)
                retry = threading.Timer(_RETRY, self._bind, (address, tries + 1))
                retry.daemon = True
                retry.start()
