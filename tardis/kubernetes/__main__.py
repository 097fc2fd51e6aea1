"""`python -m tardis.kubernetes NODE CONTAINER_ROOT`, which the chart's DaemonSet runs on the host."""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path

from tardis import log
from tardis.kubernetes import disruptions, secrets, stops
from tardis.kubernetes.api import Api
from tardis.kubernetes.events import Events
from tardis.kubernetes.readiness import Readiness
from tardis.node.context import Node

_RETRY = 1


def _repeat(step: Callable[[], None], pause: float) -> None:
    """Each step has a thread, so that none waits for another. Of a row of failures, the first is logged."""

    def run() -> None:
        failing = False
        while True:
            try:
                step()
                failing = False
            except Exception as error:
                if not failing:
                    log.failure("cluster.failed", "the reporter tries again", error)
                    print(f"tardis: {error!a}", file=sys.stderr, flush=True)
                failing = True
            time.sleep(max(pause, _RETRY * failing))

    threading.Thread(target=run, daemon=True).start()


def main(name: str, container_root: str) -> None:
    log.setup(node := Node.load(), "reporter")
    root = Path(container_root)
    api = Api(name, str(root / "var/run/secrets/kubernetes.io/serviceaccount"))
    events = Events(api, node.state_dir)
    _repeat(lambda: secrets.copy(root), 10)
    _repeat(events.receive, 0)
    _repeat(events.record, 0)
    _repeat(disruptions.Disruptions(api, node, events.turned_away).tick, 0.1)
    _repeat(lambda: disruptions.announce_departures(api, node), 3)
    _repeat(stops.Questions(api, node.state_dir).answer, 0)
    _repeat(stops.FailedProbes(api, node.state_dir).tick, 1)
    _repeat(Readiness(api, node, root / "tmp/ready").tick, 15)
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    threading.Event().wait()


if __name__ == "__main__":
    main(*sys.argv[1:])
