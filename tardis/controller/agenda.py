"""A queue of objects to look at, each at most once and perhaps later."""

from __future__ import annotations

import heapq
import threading
import time

Key = tuple[str, str]


class Agenda:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._times: dict[Key, float] = {}
        self._order: list[tuple[float, Key]] = []

    def add(self, key: Key, delay: float = 0) -> None:
        """Of two times for one object, the earlier stands."""
        with self._changed:
            if (when := time.monotonic() + delay) < self._times.get(key, float("inf")):
                self._times[key] = when
                heapq.heappush(self._order, (when, key))
                self._changed.notify()

    def take(self) -> Key:
        with self._changed:
            while True:
                while not self._order or (left := self._order[0][0] - time.monotonic()) > 0:
                    self._changed.wait(left if self._order else None)
                when, key = heapq.heappop(self._order)
                if self._times.get(key) == when:
                    del self._times[key]
                    return key
