"""Doing what its group asks of a member. The agent starts this as a task, and again if it is cut off."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator

from tardis import log
from tardis.errors import TardisError
from tardis.group.state import GroupStep
from tardis.lifecycle import repair
from tardis.lifecycle.groups import departure, scopes, standstill, waiting
from tardis.lifecycle.groups.waiting import WaitEnd
from tardis.lifecycle.restore import launch
from tardis.lifecycle.save import take
from tardis.lifecycle.save.request import Request
from tardis.node.context import Node
from tardis.node.record import Record, Trigger


def attend(record: Record, node: Node) -> None:
    """Until the group has nothing more for it to do."""
    while (record := node.state.latest(record)).group and record.alive() and not record.ended_by_checkpoint:
        ledger = scopes.ledger(record, record.group, node)
        if record.standstill:
            _stand_still(record, node)
            continue
        group = ledger.read()
        if group.has(record.run) and group.step == GroupStep.CALLED:
            trigger = Trigger.INTERVAL if group.is_timed else Trigger.GROUP
            # `take` logs why it failed.
            with contextlib.suppress(TardisError, OSError):
                take.take(record, Request(trigger, node.checkpoint_timeout, True, round=group.round), node)
            if node.state.latest(record).standstill:
                continue
            return
        with _exclusive(record, node) as record:
            if record.standstill:
                continue
            if record.run in (group := ledger.read()).dismissed and record.alive():
                departure.say_dismissed(record, group)
                standstill.end(record, node)
            elif not group.has(record.run):
                pass
            elif group.is_in_round and group.step != GroupStep.CALLED:
                waiting.call_off(record, ledger, group)
            elif record.routing != standstill.digest(group):
                standstill.route(record, group, node)
        return


def _stand_still(record: Record, node: Node) -> None:
    assert record.group
    with _exclusive(record, node) as record:
        if not (began := record.standstill):
            return
    outcome, group = waiting.wait(record, scopes.ledger(record, record.group or "", node), node)
    with _exclusive(record, node) as record:
        if not waiting.is_still(record, began):
            return
        if outcome is WaitEnd.END:
            departure.say_dismissed(record, group)
            standstill.end(record, node)
        elif outcome is WaitEnd.GO_ON:
            record, seconds = standstill.release(record, node), time.time() - began.since
            log.info("group.resumed", "the job runs on with its group", group=record.group, duration=seconds)
    if outcome is WaitEnd.GO_ON and began.is_restored:
        launch.run_commands(record, node)


@contextlib.contextmanager
def _exclusive(record: Record, node: Node) -> Iterator[Record]:
    with node.state.exclusive(record.container, node.checkpoint_timeout):
        yield repair.if_abandoned(node.state.refresh_locked(record) or record, node)
