"""Lets a test stop a program at known points. It goes past point N once go-N is in /control or $PACE."""

import os
import time
from pathlib import Path

DIRECTORY = Path(os.environ.get("PACE", "/control"))


def may_pass(point):
    (DIRECTORY / f"at-{point}").touch()
    if not (may := (DIRECTORY / f"go-{point}").exists()) and "PACE" in os.environ:
        time.sleep(0.3)  # A cluster's many programs share two cores.
    return may
