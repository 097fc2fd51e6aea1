"""Acting on a preemption notice: refuse new containers, and checkpoint the ones that run."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable

from tardis import files, log
from tardis.cloud import clouds
from tardis.errors import TardisError
from tardis.lifecycle import node_fate
from tardis.lifecycle.save import batch
from tardis.linux import process
from tardis.linux.process import Deadline
from tardis.node.context import Node
from tardis.node.record import Trigger

_POLL = 1
_WARNING_POLL = 5
_LEAST_RETRYING = 10
# A machine that outlives its deadline by this long, with no notice standing, was spared or hibernated.
_REPRIEVE = 600


class EarlyWarning(threading.Thread):
    """On AWS's rebalance recommendation, saves every job while it runs, so that a notice finds little new.

    Apart from the thread that watches for notices, which must never wait for this one.
    """

    def __init__(self, node: Node, is_doomed: Callable[[], bool]) -> None:
        super().__init__(daemon=True)
        self._is_doomed = is_doomed
        self._tried: set[str] = set()
        self.configure(node)

    def configure(self, node: Node) -> None:
        self._node, self._ask = node, clouds.early_warnings(node)

    def run(self) -> None:
        while True:
            with log.tolerated("notice.failed", "not every container was tried"):
                if not self._is_doomed():
                    self._act(self._is_warned())
            time.sleep(_WARNING_POLL)

    def _is_warned(self) -> bool | None:
        """None if the metadata service fails, which the watch for notices reports."""
        try:
            return self._ask()
        except TardisError:
            return None

    def _act(self, is_warned: bool | None) -> None:
        if is_warned is False:
            self._tried.clear()
        if not is_warned:
            return
        state = self._node.state
        ready = [each for each in state.records() if each.has_process and each.run not in self._tried]
        if members := batch.smallest_first(each for each in ready if not each.stop_requested):
            self._tried |= {each.record.run for each in members}
            jobs = [str(each.record.job) for each in members]
            message = f"aws may soon take this machine, so {len(jobs)} containers are saved and run on"
            log.warning("notice.early_warning", message, cloud="aws", jobs=jobs)
            timeout, give_up = self._node.checkpoint_timeout, self._is_doomed
            batch.run(members, state, Trigger.REBALANCE, timeout, True, lambda _: None, give_up=give_up)


class Notices:
    def __init__(self) -> None:
        self._thread: threading.Thread | None = None
        self._tried: set[str] = set()
        self._wake = threading.Event()
        self._polled_at = 0.0
        self._early: EarlyWarning | None = None
        self.doomed = False

    def look_again(self, since: float) -> dict[str, object]:
        """What is known so far. If the cloud was last asked before `since`, it is asked at once."""
        if self._polled_at < since:
            self._wake.set()
        return {"polled_at": self._polled_at, "doomed": self.doomed}

    def watch(self, node: Node) -> None:
        self._node, self._poll = node, clouds.watcher(node)
        self.doomed = node_fate.is_doomed(node)
        if not self._thread and (self.doomed or node.cloud != "none"):
            self._thread = threading.Thread(target=self._run, daemon=True)
            self._thread.start()
        if self._early:
            self._early.configure(node)
        elif node.cloud == "aws":
            self._early = EarlyWarning(node, lambda: self.doomed)
            self._early.start()

    def _run(self) -> None:
        failing, deadline = False, None
        spared_at = time.monotonic() + _REPRIEVE
        while True:
            self._wake.clear()
            began = time.monotonic()
            try:
                notice, failing = self._poll(), False
                if notice:
                    deadline = deadline or self._doom(notice)
                    spared_at = time.monotonic() + notice.seconds_left + _REPRIEVE
                elif self.doomed and time.monotonic() > spared_at:
                    deadline = None
                    self._spare()
            except Exception as error:
                if not failing:
                    log.failure("notice.poll_failed", "a preemption notice may be missed", error)
                failing = True
            self._polled_at = began
            if deadline:
                with log.tolerated("notice.failed", "not every container was tried"):
                    self._checkpoint_all(deadline)
            self._wake.wait(_POLL)

    def _doom(self, notice: clouds.Notice) -> Deadline:
        self.doomed = True
        message = f"{notice.cloud} will take this machine in {notice.seconds_left:.0f}s"
        log.warning("notice.received", message, cloud=notice.cloud, seconds_left=notice.seconds_left)
        with log.tolerated("notice.failed", "new containers are not refused"):
            files.write_atomic(node_fate.doomed_file(self._node), process.boot_id().encode(), durable=False)
        return Deadline(notice.seconds_left)

    def _spare(self) -> None:
        with contextlib.suppress(OSError, TardisError):
            node_fate.doomed_file(self._node).unlink()
        self.doomed, self._tried = False, set()
        log.warning("notice.withdrawn", "this machine was not taken, and accepts enabled containers again")

    def _checkpoint_all(self, deadline: Deadline) -> None:
        """Again at each poll, for containers that were still being created when the notice came."""
        ready = [r for r in self._node.state.records() if r.has_process and r.run not in self._tried]
        if not (entries := batch.smallest_first(ready)):
            return
        self._tried |= {entry.record.run for entry in entries}
        saved: list[str] = []

        def changed(entry: batch.Member) -> None:
            if entry.succeeded:
                saved.append(str(entry.record.job))
                message = f"saved with {deadline.left:.0f}s left"
                log.info("notice.saved", message, seconds_left=deadline.left, **entry.record.log_fields())
            elif entry.had_ended:
                jobs.remove(str(entry.record.job))
            elif entry.outcome:
                message, reason = f"not saved: {entry.outcome['error']}", entry.outcome["reason"]
                log.error("notice.not_saved", message, reason=reason, **entry.record.log_fields())

        jobs = [str(entry.record.job) for entry in entries]
        log.info("notice.plan", f"checkpointing {len(jobs)} containers, smallest first", jobs=jobs)
        # Clouds are often late, so a checkpoint is not given up at the deadline.
        retry_until = Deadline(max(deadline.left, _LEAST_RETRYING))
        timeout = self._node.checkpoint_timeout
        batch.run(entries, self._node.state, Trigger.NOTICE, timeout, False, changed, retry_until)
        failed = sorted(set(jobs) - set(saved))
        report = log.error if failed else log.info
        message = f"{len(saved)} of {len(jobs)} containers were saved"
        report("notice.done", message, saved=saved, failed=failed)
