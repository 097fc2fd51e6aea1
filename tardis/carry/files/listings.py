"""Directories that the job is listing. In a copy of one, the same position stands for other names."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import NamedTuple

from tardis.carry import blame, details
from tardis.carry.base import Check, Repair
from tardis.carry.situation import Restoring, Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.linux import libc, process
from tardis.linux.descriptors import Descriptor, borrowed, numbers_by_inner_pid
from tardis.linux.survey import Survey
from tardis.records import stored

_DETAILS = "listings"


@stored("finished")
class Finished(NamedTuple):
    """The directories that the job has read to their end: descriptors, by the pid in the container."""

    finished: dict[str, tuple[int, ...]]


class Listings(Check, Repair):
    def inspect(self, saving: Saving) -> Iterator[Finding]:
        for held in _begun(saving):
            with borrowed(held.pid, held.number) as fd:
                if libc.has_more_entries(fd):
                    message = "the job is partway through listing {}, and would skip or repeat names"
                    remedy = "Have the job read the whole listing at once, as os.listdir does"
                    yield blame.on_holder(held, "listing", Verdict.REFUSED, message, remedy, may_pass=True)

    def note(self, saving: Saving) -> None:
        if finished := numbers_by_inner_pid(_begun(saving)):
            details.write(saving.images, _DETAILS, Finished(finished))

    def processes_made(self, restoring: Restoring, survey: Survey) -> None:
        if then := details.read(restoring.images, _DETAILS, Finished):
            for each in survey.pids:
                for number in then.finished.get(str(process.inner_pid(each)), ()):
                    with borrowed(each, number) as fd:
                        libc.skip_entries(fd)


def _begun(saving: Saving) -> Iterator[Descriptor]:
    for held in saving.survey.descriptors:
        if held.position and not held.is_deleted and saving.is_made_anew(held) and os.path.isdir(held.link):
            yield held
