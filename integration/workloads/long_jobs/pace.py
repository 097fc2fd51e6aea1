"""Lets a test stop a program at known points. It goes past point N once /control/go-N exists."""

from pathlib import Path


def may_pass(point):
    Path(f"/control/at-{point}").touch()
    return Path(f"/control/go-{point}").exists()
