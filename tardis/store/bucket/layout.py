"""The keys of a store in a bucket. No part of a store's URL begins with an underscore, so stores can nest."""

from __future__ import annotations

from tardis import files
from tardis.bundle.job import Job

HEADS, DATA, GROUPS, PROBE, TURNS = "_heads", "_data", "_groups", "_probe", "_turns"


def head_of(job: Job) -> str:
    return f"{HEADS}/{_encoded(job)}"


def data_of(job: Job) -> str:
    return f"{DATA}/{_encoded(job)}"


def board_of(namespace: str, name: str) -> str:
    return f"{GROUPS}/{_encoded(Job(namespace, name))}"


def job_of(key: str) -> Job | None:
    """Of a head, or of any of a job's data."""
    names = [files.decode_name(each.replace("=", "%")) for each in key.split("/")[1:3]]
    job = Job(*names) if len(names) == 2 else None
    return job if job and key.split("/")[1:3] == _encoded(job).split("/") else None


def _encoded(job: Job) -> str:
    """Clients and servers disagree about a percent sign in a key."""
    return str(job.path).replace("%", "=")
