"""`python -m tardis.kubernetes NODE CONTAINER_ROOT`, which the chart's DaemonSet runs on the host."""

from __future__ import annotations

import sys
from pathlib import Path

from tardis import log
from tardis.kubernetes import disruptions, secrets, steps, stops
from tardis.kubernetes.api import Api
from tardis.kubernetes.errands import Errands
from tardis.kubernetes.events import Events
from tardis.kubernetes.publisher import Publisher
from tardis.kubernetes.readiness import Readiness
from tardis.node.context import Node


def main(name: str, container_root: str) -> None:
    log.setup(node := Node.load(), "reporter")
    root = Path(container_root)
    api = Api(name, str(root / "var/run/secrets/kubernetes.io/serviceaccount"))
    publisher = Publisher(api, node)
    events = Events(api, node.state_dir, publisher.hear)
    steps.repeat(lambda: secrets.copy(root), 10)
    steps.repeat(events.receive, 0)
    steps.repeat(events.record, 0)
    steps.repeat(disruptions.Disruptions(api, node, events.turned_away).tick, 0.1)
    steps.repeat(lambda: disruptions.announce_departures(api, node), 3)
    steps.repeat(stops.Questions(api, node.state_dir).answer, 0)
    steps.repeat(stops.FailedProbes(api, node.state_dir).tick, 1)
    steps.repeat(Readiness(api, node, root / "tmp/ready").tick, 15)
    steps.repeat(publisher.tick, 0.5)
    steps.repeat(publisher.sweep, 60)
    steps.repeat(Errands(api, publisher).follow, 0)
    steps.until_stopped()


if __name__ == "__main__":
    main(*sys.argv[1:])
