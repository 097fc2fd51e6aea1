"""On AWS's rebalance recommendation, save every job while it runs, so that a notice finds little new."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable

from tardis import log
from tardis.cloud import clouds
from tardis.errors import TardisError
from tardis.lifecycle.save import batch
from tardis.node.context import Node
from tardis.node.record import Trigger
from tardis.node.state import State

_POLL = 5


class EarlyWarning(threading.Thread):
    """Apart from the thread that watches for notices, which must never wait for this one."""

    def __init__(self, state: State, node: Node, is_doomed: Callable[[], bool]) -> None:
        super().__init__(daemon=True)
        self._state, self._is_doomed = state, is_doomed
        self._tried: set[str] = set()
        self.configure(node)

    def configure(self, node: Node) -> None:
        self._node, self._ask = node, clouds.early_warnings(node)

    def run(self) -> None:
        while True:
            with log.tolerated("notice.failed", "not every container was tried"):
                if not self._is_doomed():
                    self._act(self._is_warned())
            time.sleep(_POLL)

    def _is_warned(self) -> bool | None:
        """None if the metadata service fails, which the watch for notices reports."""
        try:
            return self._ask()
        except TardisError:
            return None

    def _act(self, is_warned: bool | None) -> None:
        if is_warned is False:
            self._tried.clear()
        ready = (
            [each for each in self._state.records() if each.has_process and each.run not in self._tried]
            if is_warned
            else []
        )
        if members := batch.smallest_first(each for each in ready if not each.stop_requested):
            self._tried |= {each.record.run for each in members}
            jobs = [str(each.record.job) for each in members]
            message = f"aws may soon take this machine, so {len(jobs)} containers are saved and run on"
            log.warning("notice.early_warning", message, cloud="aws", jobs=jobs)
            timeout = self._node.checkpoint_timeout
            batch.run(
                members,
                self._state,
                Trigger.REBALANCE,
                timeout,
                True,
                lambda _: None,
                give_up=self._is_doomed,
            )
