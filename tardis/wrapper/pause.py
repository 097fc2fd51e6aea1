"""`pause`: waits for a dump that is under way, which a frozen cgroup would bring to a halt."""

from __future__ import annotations

from tardis.lifecycle import repair
from tardis.wrapper.context import Context


def handle(context: Context) -> int:
    repair.await_dump(context.record(), context.node)
    context.pass_through()
