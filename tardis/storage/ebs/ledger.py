"""This node's notes of the jobs whose volumes it may have attached, and where it mounts them."""

from __future__ import annotations

import contextlib
from pathlib import Path

from tardis import files
from tardis.bundle.job import Job
from tardis.settings import Settings
from tardis.storage.ebs.holdings import VolumeOwner

VERSION = 1


def root(settings: Settings) -> Path:
    """Exists once this node has used managed EBS."""
    return settings.state_dir.parent.resolve() / "ebs"


def owner(job: Job, settings: Settings) -> VolumeOwner:
    """A volume that is attached keeps its cluster, even if the setting has changed since."""
    with contextlib.suppress(OSError, ValueError, KeyError):
        return VolumeOwner(str(files.read_json(_note(job, settings))["cluster"]), job)
    return VolumeOwner(settings.ebs_cluster, job)


def has(job: Job, settings: Settings) -> bool:
    return _note(job, settings).exists()


def add(owner: VolumeOwner, settings: Settings) -> None:
    if not has(owner.job, settings):
        files.make_private_directory(_note(owner.job, settings).parent)
        files.write_json(_note(owner.job, settings), {"version": VERSION, "cluster": owner.cluster})


def remove(job: Job, settings: Settings) -> None:
    _note(job, settings).unlink(missing_ok=True)


def jobs(settings: Settings) -> list[Job]:
    notes = sorted((root(settings) / ".attached").glob("*/[!.]*"))
    return [Job(files.decode_name(note.parent.name), files.decode_name(note.name)) for note in notes]


def _note(job: Job, settings: Settings) -> Path:
    return root(settings) / ".attached" / job.path
