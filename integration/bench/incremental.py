"""What format 2 saves, and what it costs."""

import base64
import os

from integration.bench import contestants
from integration.bench.contestants import LIMITED, SHARED, Saved
from integration.bench.stage import REFERENCE, SPOT, Stage


def last_checkpoint(stage: Stage, format: int) -> dict:
    """5% has changed since a timed checkpoint. Without one, a local store gets format 1."""
    job = Saved(stage, SPOT, LIMITED)
    if format == 2:
        job.save()
    job.change(0.05)
    figures = {"checkpoint": job.end()}
    figures["restore"] = job.restore()
    job.finish()
    return figures


def restore_after(stage: Stage, increments: int) -> dict:
    job = Saved(stage, REFERENCE, SHARED)
    for _ in range(increments):
        job.save()
        job.change(0.01)
    job.end()
    figures = {"bytes": job.size(), "restore": job.restore()}
    job.finish()
    return figures


def encrypted(stage: Stage) -> dict:
    stage.node.write("/etc/tardis/key", base64.b64encode(os.urandom(32)).decode())
    stage.node.run("chmod", "600", "/etc/tardis/key")
    with stage.configured(encryption_key_file="/etc/tardis/key"):
        return contestants.tardis(stage, REFERENCE, SHARED)
