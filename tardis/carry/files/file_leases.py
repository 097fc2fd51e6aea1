"""The job's write leases on files. Whoever opens such a file signals the job, and waits 45 s for it."""

from __future__ import annotations

import os
from collections.abc import Iterator

from tardis.carry import blame
from tardis.carry.base import Check, Repair
from tardis.carry.situation import Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.layer import leases
from tardis.linux.descriptors import Descriptor

_KIND = "file_lease"


class FileLeases(Check, Repair):
    _were_expected = False

    def dump_options(self, saving: Saving) -> list[str]:
        # By default CRIU opens each of the job's files anew, to look for a build id.
        self._were_expected = any(_leased(saving))
        return ["file-validation filesize"] * self._were_expected

    def inspect(self, saving: Saving) -> Iterator[Finding]:
        for held in _leased(saving):
            cannot_read = held.flags & os.O_ACCMODE == os.O_WRONLY or held.flags & os.O_DIRECT
            if not os.stat(held.link).st_nlink or (cannot_read and saving.is_made_anew(held)):
                message = "the job has a write lease on {}, which cannot be read without breaking that"
                remedy = "Take the lease on a file that has a name, and is open with O_RDWR and no O_DIRECT"
                yield blame.on_holder(held, _KIND, Verdict.REFUSED, message, remedy)
            elif not self._were_expected:
                message = "the job took a write lease on {} just as the checkpoint began"
                yield blame.on_holder(held, _KIND, Verdict.REFUSED, message, "Try again", may_pass=True)


def _leased(saving: Saving) -> Iterator[Descriptor]:
    return (
        held for held in saving.survey.descriptors if held.mount >= 0 and leases.is_on(held.pid, held.number)
    )
