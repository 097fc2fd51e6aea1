"""A FUSE mount that the job serves itself. Whoever touches it while the job is stopped waits for ever."""

from __future__ import annotations

from collections.abc import Iterator

from tardis.carry import blame
from tardis.carry.situation import Saving
from tardis.checkpoint import findings
from tardis.checkpoint.findings import Finding, Verdict


def refuse_served(saving: Saving) -> None:
    """This raises: not even a check may go on to the parts that read files, or to CRIU."""
    if found := findings.ranked(_served(saving)):
        raise findings.refusal(found)


def _served(saving: Saving) -> Iterator[Finding]:
    given = {"/", *saving.binds}
    table = saving.survey.mounts.values()
    made = [each for each in table if each.type.partition(".")[0] in ("fuse", "fuseblk")]
    points = [str(each.point) for each in made if str(each.point) not in given]
    held = saving.survey.descriptors if points else []
    if server := next((each for each in held if each.target == "/dev/fuse"), None):
        message = "the job serves the FUSE mount {}, which CRIU cannot save"
        remedy = "Mount it on the node and pass it in as a volume, or unmount it in TARDIS_BEFORE_CHECKPOINT"
        for point in points:
            yield blame.on_holder(server, "fuse", Verdict.REFUSED, message, remedy, point)
