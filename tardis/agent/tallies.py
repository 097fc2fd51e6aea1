"""Adding up what Tardis is worth to each pod's workload, for the metrics and for `tardis report`."""

from __future__ import annotations

import contextlib
import os
import threading
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

from prometheus_client.core import CounterMetricFamily
from prometheus_client.registry import Collector

from tardis import log, records
from tardis.admin import worth
from tardis.admin.worth import Sums, Worth
from tardis.errors import TardisError
from tardis.store.model import Location

_METRICS = {
    "tardis_run_kept_seconds": "Run time that restores have carried on. Each second counts once.",
    "tardis_cpu_kept_seconds": "CPU time that restores have carried on.",
    "tardis_run_lost_seconds": "Run time that was repeated after a crash, or lost to a fresh start.",
    "tardis_frozen_seconds": "Time for which jobs were frozen, by checkpoints and for their groups.",
}
# A workload's series go after a day without news, since each run of a CronJob has another name.
_FORGET_AFTER = 86400
_GATHER, _RETRY = 2, 60


class Tallies(Collector):
    def __init__(self) -> None:
        self._lock, self._id = threading.Lock(), os.urandom(8).hex()
        self._served: dict[tuple[str, str], tuple[Worth, float]] = {}
        # By store and day.
        self._sums: dict[tuple[Location, str], Sums] = {}
        self._unwritten: set[tuple[Location, str]] = set()
        self._writes = Counter[tuple[Location, str]]()
        self._writer: threading.Thread | None = None

    def add(self, request: dict[str, Any]) -> None:
        with contextlib.suppress(KeyError, TypeError, ValueError), self._lock:
            (namespace, workload), more = log.plain(request["whose"]), records.load(Worth, request["seconds"])
            whose, now = (namespace, workload), time.time()
            self._served = {key: it for key, it in self._served.items() if now - it[1] < _FORGET_AFTER}
            self._served[whose] = self._served.get(whose, (Worth(), now))[0].plus(more), now
            if request["store"]:
                sums = self._sums.setdefault(place := (Location(request["store"]), worth.day_of(now)), {})
                sums[whose] = sums.get(whose, Worth()).plus(more)
                self._unwritten.add(place)
                if not self._writer:
                    self._writer = threading.Thread(target=self._write, daemon=True)
                    self._writer.start()

    def collect(self) -> Iterator[CounterMetricFamily]:
        served = dict(self._served)
        for field, (name, meaning) in enumerate(_METRICS.items()):
            family = CounterMetricFamily(name, meaning, labels=["pod_namespace", "workload"])
            for whose, (sums, _) in served.items():
                family.add_metric(whose, sums[field])
            yield family

    def _write(self) -> None:
        while True:
            time.sleep(_GATHER)
            with self._lock:
                today = worth.day_of(time.time())
                self._sums = {
                    it: sums for it, sums in self._sums.items() if it[1] == today or it in self._unwritten
                }
                if not self._unwritten:
                    self._writer = None
                    return
                sums = dict(self._sums[place := self._unwritten.pop()])
            self._writes[place] += 1
            try:
                worth.write(*place, self._id, self._writes[place] - 1, sums)
            except TardisError:
                with self._lock:
                    self._unwritten.add(place)
                time.sleep(_RETRY)
