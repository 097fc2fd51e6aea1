"""The runtime in Podman: a drop-in of our own, read by each `podman` command."""

from __future__ import annotations

import tomllib
from pathlib import Path

from tardis.install.host import RUNTIME, WRAPPER

FILE = "etc/containers/containers.conf.d/50-tardis.conf"
DROP_IN = f"""\
# Written by `tardis install`.
[engine.runtimes]
{RUNTIME} = ["{WRAPPER}"]
tardis-runc = ["{WRAPPER}"]
"""


def locate(root: Path) -> Path:
    return root / FILE


def is_registered(text: str) -> bool:
    runtimes = tomllib.loads(text)
    for key in ("engine", "runtimes"):
        if not isinstance(runtimes := runtimes.get(key, {}), dict):
            return False
    return RUNTIME in runtimes
