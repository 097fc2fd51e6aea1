"""The thread that keeps a lease alive, for the agent and for a command alike."""

from __future__ import annotations

import contextlib
import enum
import os
import threading
import time
from collections.abc import Callable

from tardis.errors import StorageError

# As parts of a lease.
_RENEW_EVERY, _RETRY_EVERY = 1 / 6, 1 / 30
_NICENESS = -10


class Outcome(enum.Enum):
    RENEWED = enum.auto()
    # Another node has begun to take the job over.
    CONTESTED = enum.auto()
    # The store has shown that the claim was removed, and nobody else has one.
    GONE = enum.auto()
    TAKEN_OVER = enum.auto()


def clock() -> float:
    """Leases are timed by this clock, which goes on while the machine is suspended, as other nodes' do."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class Renewer(threading.Thread):
    """One for each lease, so that no renewal waits for another. It may be stuck on its store for good."""

    def __init__(
        self, renew: Callable[[], Outcome], seconds: float, renewed: Callable[[float], None] | None
    ) -> None:
        super().__init__(daemon=True)
        self._renew, self._seconds, self._renewed = renew, seconds, renewed
        self._done = threading.Event()
        # When the last renewal that succeeded began.
        self.renewed_at: float | None = None
        # GONE or TAKEN_OVER, once the store has said so.
        self.lost: Outcome | None = None
        # Why the last renewal failed, if the store gave an error.
        self.failure: StorageError | None = None

    def run(self) -> None:
        # On Linux this concerns one thread, so the process's children do not inherit it.
        with contextlib.suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), _NICENESS)
        while not self._done.wait(self._seconds * (_RENEW_EVERY if self._try() else _RETRY_EVERY)):
            pass

    def stop(self) -> None:
        self._done.set()

    def _try(self) -> bool:
        try:
            began, outcome, self.failure = clock(), self._renew(), None
        except (StorageError, OSError) as error:
            self.failure = error if isinstance(error, StorageError) else StorageError(str(error))
            return False
        if outcome is Outcome.RENEWED:
            self.renewed_at = began
            if self._renewed:
                self._renewed(began)
        elif outcome is not Outcome.CONTESTED:
            self.lost = outcome
        return outcome is Outcome.RENEWED
