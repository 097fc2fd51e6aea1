"""`python -m tardis.controller`, which the chart's Deployment runs. Several may run at once."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

from tardis import log, units
from tardis.controller import webhook
from tardis.controller.admission import Admission
from tardis.controller.certificate import Certificate
from tardis.controller.cluster import ClusterView
from tardis.controller.dispatch import Dispatch
from tardis.controller.pods import PodCare
from tardis.kubernetes import steps
from tardis.kubernetes.api import Api
from tardis.settings import Settings

_ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")
_PORT = 9443


def main() -> None:
    log.setup(replace(Settings(), log_file=Path("/dev/stdout")), "controller")
    api, namespace = Api("", str(_ACCOUNT)), (_ACCOUNT / "namespace").read_text()
    view = ClusterView(api, namespace)
    enables_all = units.switch(os.environ["ENABLES_ALL"])
    steps.repeat(Dispatch(api, view).step, 0)
    steps.repeat(PodCare(api, view, units.duration(os.environ["CPU_WAIT"]), enables_all=enables_all).step, 0)
    certificate = Certificate(api, namespace)
    steps.repeat(certificate.follow, 0)
    admission = Admission(view, ignores_disruptions=units.switch(os.environ["IGNORE_DISRUPTIONS"]))
    steps.repeat(lambda: webhook.serve(_PORT, certificate, admission, view), 0)
    view.start()
    steps.until_stopped()


if __name__ == "__main__":
    main()
