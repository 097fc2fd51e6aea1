"""Running the steps of the reporter and of the controller."""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
from collections.abc import Callable

from tardis import log

_RETRY, _LONGEST_RETRY = 1, 8
# A watch has to start over once the server has forgotten the changes since its last one.
_TOO_OLD = 410


def repeat(step: Callable[[], None], pause: float) -> None:
    """Each step has a thread, so that none waits for another. Of a row of failures, the first is logged."""

    def run() -> None:
        failures = 0
        while True:
            began = time.monotonic()
            try:
                step()
                failures = 0
            except Exception as error:
                failures = 1 if time.monotonic() - began > 60 else failures + 1
                if failures == 1 and getattr(error, "status", 0) != _TOO_OLD:
                    log.failure("cluster.failed", "that is tried again", error)
                    print(f"tardis: {error!a}", file=sys.stderr, flush=True)
            time.sleep(max(pause, min(_RETRY * failures, _LONGEST_RETRY)))

    threading.Thread(target=run, daemon=True).start()


def until_stopped() -> None:
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    threading.Event().wait()
