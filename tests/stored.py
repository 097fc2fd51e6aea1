"""Made-up checkpoints and records, for tests of the code that stores them."""

import os
from pathlib import Path

from tardis import files
from tardis.bundle.config import Bundle
from tardis.bundle.job import Job
from tardis.bundle.options import Options
from tardis.checkpoint import facts, manifest, publish
from tardis.linux.process import Process
from tardis.node.record import Container, Record
from tardis.runc.call import Runc
from tardis.storage.base import JobStorage
from tardis.store import in_directory
from tardis.store.model import Holder, Location

JOB = Job("default", "job")
IMAGES = {
    "inventory.img": b"inventory",
    "pages-1.img": b"page" * 4096,
    "descriptors.json": b"[]",
    "stats-dump": b"stats",
    "dump.log": b"(00.1) Writing stats\n(00.2) Dumping finished successfully\n",
}


def generation(directory, scratch, compress=False, **changes):
    scratch.mkdir(exist_ok=True)
    directory.mkdir(exist_ok=True)
    for name, content in IMAGES.items():
        (scratch / name).write_bytes(content)
    stored = publish.publish(scratch, in_directory(directory), compress, lambda: True)
    fields = {
        "id": os.urandom(8).hex(),
        "job": JOB,
        "run": "1",
        "created": 1.5,
        "node": "a",
        "tardis": "0",
        "trigger": "manual",
        "left_running": False,
        "options": ("file-locks",),
        "ran_on": facts.gather(Bundle(Path(), {"process": {"args": ["sh"]}}), None),
        "processes": ("sh",),
        "open_files": {},
        "files": stored | publish.add(scratch, in_directory(directory), publish.LATE),
    }
    files.write_atomic(
        directory / manifest.NAME, manifest.encode(made := manifest.Manifest(**fields | changes))
    )
    return made


def holder(run, lease=0.2):
    return Holder(run, f"host-{run}", run, Process.current(), lease, "/run/runc", f"c-{run}")


def record(root, id="tc"):
    storage = JobStorage("local", JOB, Location(root / "store"), root / "work")
    return Record(
        Container(root / "default", id),
        Runc(Path("/runc"), ()),
        root,
        storage,
        Options(),
        None,
        "1",
        1.5,
        Process.current(),
    )
