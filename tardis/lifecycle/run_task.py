"""The process that `task.start` starts. It does its work on one container, and prints the outcome."""

from __future__ import annotations

import contextlib
import json
import os
import sys
from pathlib import Path

from tardis import log, records
from tardis.errors import Reason, TardisError, reason_of
from tardis.node import transitions
from tardis.node.context import Node
from tardis.node.record import Container, Record, Trigger
from tardis.runc import status


def _perform(record: Record, node: Node, action: str, *arguments: str) -> dict[str, object]:
    if action == "checkpoint":
        from tardis.lifecycle.save import forecast, take
        from tardis.lifecycle.save.request import Request

        trigger, timeout, leave_running, *more = arguments
        if trigger == Trigger.CHECK:
            found, seconds = take.check(record, float(timeout), node), forecast.of(record, node).seconds
            return {"findings": records.dump(found), "last_checkpoint_seconds": round(seconds, 1)}
        retry_for = float(more[0]) if more else None
        request = Request(Trigger(trigger), float(timeout), leave_running == "True", retry_for=retry_for)
        taken = take.take(record, request, node)
        return {"checkpoint": taken.id, "bytes": taken.size}
    if action == "attend":
        from tardis.lifecycle import attend

        with log.tolerated("group.failed", "the member's task is started again"):
            attend.attend(record, node)
        return {}
    from tardis.bundle import config
    from tardis.carry.files import watchers
    from tardis.lifecycle import engine_notes
    from tardis.lifecycle.image_digest import image_digest
    from tardis.lifecycle.save import stop
    from tardis.lifecycle.teardown import retire

    with log.tolerated("task.failed", f"the agent's {action} of the container failed"):
        if action == "digest":
            os.nice(19)
            # This only fills a cache, and the container may be gone by now.
            with contextlib.suppress(TardisError):
                node.state.apply(record, transitions.identified, engine_notes.image_id(record, node))
                image_digest(config.read(record.bundle), node)
        elif action == "measuring":
            from tardis.lifecycle.gpu import taking

            with contextlib.suppress(TardisError, OSError):
                taking.measure(record, node)
        elif action == "handover":
            stop.hand_over(record, node)
        elif action == "watch":
            watchers.replace_killed(record, node)
        elif action == "release":
            retire.release(record, node, wait=node.checkpoint_timeout)
        elif action == "retire":
            left = status.read(record.container.root, record.container.id)
            if left and left.init == record.init and record.is_forgotten():
                record.runc.run("delete", "--force", record.container.id)
            retire.retire(record, node, wait=node.store_timeout)
    return {}


def main(root: str, container_id: str, run: str, *action: str) -> dict[str, object]:
    node = Node.load()
    log.setup(node, "task")
    record = node.state.load(Container(Path(root), container_id))
    if not record or record.run != run:
        return {"error": "the container is gone", "reason": Reason.NOT_RUNNING}
    log.bind(**record.log_fields())
    try:
        return _perform(record, node, *action)
    except Exception as error:
        if not isinstance(error, TardisError | OSError) and action[0] != "checkpoint":
            log.failure("task.failed", f"the agent's {action[0]} of the container failed", error)
        return {"error": str(error), "reason": reason_of(error)}


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
