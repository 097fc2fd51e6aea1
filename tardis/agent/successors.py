"""Looking out for a Deployment's new pod that asks for a job of this node's. See lifecycle/succession.py."""

from __future__ import annotations

import contextlib
import threading

from tardis.errors import TardisError
from tardis.lifecycle import claims, succession
from tardis.node.context import Node
from tardis.node.record import Record

_POLL = 4


class _Lookout(threading.Thread):
    """One for each job, since it may be stuck on its store for good."""

    def __init__(self, record: Record, node: Node) -> None:
        super().__init__(daemon=True)
        self._record, self._node = record, node
        self.done = threading.Event()
        self.is_asked = False

    def run(self) -> None:
        beat = None
        while not self.done.wait(_POLL):
            self.is_asked = False
            with contextlib.suppress(TardisError, OSError):
                me = claims.holder(self._record.run, self._node, self._record)
                request = succession.requests(self._record, None).claim()
                # One that is not renewed was left by a create that has ended.
                is_renewed = bool(request and beat not in (None, request.beat))
                self.is_asked = is_renewed and succession.replaces(succession.holder_of(request), me)
                beat = request.beat if request else None


class Successors:
    def __init__(self) -> None:
        self._lookouts: dict[str, _Lookout] = {}

    def tick(self, records: list[Record], node: Node) -> set[str]:
        """The runs whose job is asked for."""
        running = (each for each in records if each.has_process and each.holds_claim)
        wanted = {each.run: each for each in running if succession.applies_to(each)}
        for run in self._lookouts.keys() - wanted.keys():
            self._lookouts.pop(run).done.set()
        for run in wanted.keys() - self._lookouts.keys():
            self._lookouts[run] = _Lookout(wanted[run], node)
            self._lookouts[run].start()
        return {run for run, lookout in self._lookouts.items() if lookout.is_asked}
