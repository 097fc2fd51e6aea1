"""The owners of pipes. CRIU makes each pipe root's, and then no other user can open it as /dev/stdout."""

from __future__ import annotations

import contextlib
import os
from typing import NamedTuple

from tardis.carry import details
from tardis.carry.base import Repair
from tardis.carry.situation import Restoring, Saving
from tardis.linux import process
from tardis.linux.survey import Survey
from tardis.records import stored

_DETAILS = "pipe-owners"


@stored("pid descriptor uid gid")
class OwnedPipe(NamedTuple):
    """All as the container sees them."""

    pid: int
    descriptor: int
    uid: int
    gid: int


@stored("pipes")
class OwnedPipes(NamedTuple):
    pipes: tuple[OwnedPipe, ...]


class PipeOwners(Repair):
    def note(self, saving: Saving) -> None:
        pipes = {each.target: each for each in saving.survey.descriptors if each.target.startswith("pipe:")}
        found = []
        for held in pipes.values():
            # Without a freezer, the job has run on since the survey.
            with contextlib.suppress(FileNotFoundError):
                status = os.stat(held.link)
                if (owner := saving.bundle.in_container(status.st_uid, status.st_gid))[0]:
                    found.append(OwnedPipe(process.inner_pid(held.pid), held.number, *owner))
        if found:
            details.write(saving.images, _DETAILS, OwnedPipes(tuple(found)))

    def processes_made(self, restoring: Restoring, survey: Survey) -> None:
        for each in (details.read(restoring.images, _DETAILS, OwnedPipes) or OwnedPipes(())).pipes:
            link = f"/proc/{survey.by_inner_pid[each.pid]}/fd/{each.descriptor}"
            # The first process's streams are the new container's, which need not be pipes.
            if os.readlink(link).startswith("pipe:"):
                os.chown(link, *restoring.bundle.on_host(each.uid, each.gid))
