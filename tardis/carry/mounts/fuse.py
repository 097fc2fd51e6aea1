"""A FUSE mount that the job serves itself. Whoever touches it while the job is stopped waits for ever."""

from __future__ import annotations

from collections.abc import Iterator

from tardis.carry import descriptors, processes
from tardis.carry.base import Resource
from tardis.carry.situation import Saving
from tardis.checkpoint import findings
from tardis.checkpoint.findings import Finding, Verdict
from tardis.linux import mounts


class FuseMounts(Resource):
    """This raises: not even a check may go on to the resources that read files, or to CRIU."""

    def before_dump(self, saving: Saving) -> None:
        if found := findings.ranked(_served(saving)):
            raise findings.refusal(found)

    def inspect(self, saving: Saving) -> tuple[()]:
        self.before_dump(saving)
        return ()


def _served(saving: Saving) -> Iterator[Finding]:
    given = {"/", *saving.binds}
    table = mounts.table(saving.pid)
    made = [each for each in table if each.type.partition(".")[0] in ("fuse", "fuseblk")]
    points = [str(each.point) for each in made if str(each.point) not in given]
    held = descriptors.of(processes.tree(saving.running)) if points else []
    if server := next((each for each in held if each.target == "/dev/fuse"), None):
        message = "the job serves the FUSE mount {}, which CRIU cannot save"
        remedy = "Mount it on the node and pass it in as a volume, or unmount it in TARDIS_BEFORE_CHECKPOINT"
        yield from (server.finding("fuse", Verdict.REFUSED, message, remedy, point) for point in points)
