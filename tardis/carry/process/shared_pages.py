"""Pages that forked workers share, and that a restore would give to each of them."""

from __future__ import annotations

from collections.abc import Iterator

from tardis import units
from tardis.carry.base import Check
from tardis.carry.situation import Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.linux import memory, process
from tardis.linux.memory import Area


class SharedPages(Check):
    def inspect(self, saving: Saving) -> Iterator[Finding]:
        limit, pids = saving.bundle.memory_limit, saving.survey.pids
        if not limit or len(pids) < 2 or sum(map(memory.anonymous, pids)) <= limit:
            return
        areas = {pid: memory.areas(pid) for pid in pids}
        needed = sum(_own(areas[pid], areas.get(int(process.status(pid, "PPid") or 0), [])) for pid in pids)
        if needed > limit:
            message = (
                "workers share memory that their parent has freed or changed, so after a restore the job "
                f"would need {units.show_size(needed)}, and its limit is {units.show_size(limit)}"
            )
            remedy = "Have the parent keep that memory as it was, put it in shared memory, or raise the limit"
            yield Finding("shared_pages", Verdict.LOST, message, remedy)


def _own(areas: list[Area], parents: list[Area]) -> int:
    """CRIU lets a process share a page only with its parent, at the same address."""
    sharing, total = [each for each in parents if each.shared], 0
    for area in areas:
        beside = (it.shared for it in sharing if area.shared and it.start < area.end and area.start < it.end)
        total += area.anonymous - min(area.shared, sum(beside))
    return total
