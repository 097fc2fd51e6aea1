"""A member that stays frozen at its group's checkpoint: holding it there, letting it go, and ending it."""

from __future__ import annotations

import contextlib
import time
import zlib
from dataclasses import replace

from tardis import log
from tardis.bundle import config
from tardis.carry.files import marks
from tardis.carry.files.marks import Mark, MarkState
from tardis.carry.network import host_names, member_links, patience, routing
from tardis.carry.network.member_links import Carried
from tardis.checkpoint.manifest import GroupMember
from tardis.group.state import Group
from tardis.lifecycle import agent_link, repair, thaw
from tardis.lifecycle.groups import probes
from tardis.linux import process
from tardis.node import transitions
from tardis.node.context import Node
from tardis.node.record import Record, Standstill

# The others get this long to read what a full connection has for them, before its timeout counts again.
_CATCHING_UP = 1
# And this long to stop too, before they could notice that this member has gone.
_OTHERS_STOP = 3


def begin(record: Record, group: str, checkpoint: str, links: tuple[Carried, ...], node: Node) -> Record:
    """For a container that has just been dumped, and is still frozen."""
    assert record.init and record.operation
    member_links.write(directory := node.state.directory(record.container), links)
    standstill = Standstill(checkpoint, time.time(), is_ready=True, stays_paused=record.operation.was_paused)
    record = node.state.apply(record, transitions.standing_still, group, standstill)
    assert record.init
    patience.suspend(record.init.pid, links, directory)
    member_links.lock(record.init.pid, record.job, links)
    return record


def suspend_timeouts(record: Record, node: Node) -> None:
    """For a restored container, once it has its sockets' options back."""
    if running := record.status():
        directory = node.state.directory(record.container)
        patience.suspend(running.init.pid, member_links.read(directory), directory)


def is_intact(record: Record, node: Node) -> bool:
    """Whether the job is as its checkpoint has it."""
    if not ((running := record.status()) and running.paused()):
        return False
    return patience.are_open(running.init.pid, member_links.read(node.state.directory(record.container)))


def digest(group: Group) -> str:
    """Of where the members that have moved are now. Empty if none has."""
    moved = [(each.address, each.known, each.names) for each in group.members if _has_moved(each)]
    return f"{zlib.crc32(repr(moved).encode()):08x}" if moved else ""


def route(record: Record, group: Group, node: Node) -> Record:
    """Have the job reach the others where they are now."""
    me = group.member(record.job)
    assert record.init and me
    links = member_links.read(node.state.directory(record.container)) if record.standstill else ()
    routing.route(record.init.pid, me, group.members, links)
    moved = (each for each in group.members if each.network != me.network and _has_moved(each))
    names = [((*each.known, each.address)[0], name) for each in moved for name in each.names]
    host_names.add_members(record, config.read(record.bundle), names)
    return node.state.apply(record, transitions.routed, digest(group))


def release(record: Record, node: Node) -> Record:
    """Let the job run. Needs the container's exclusive lock, and may be done again if it is cut off."""
    if not (record.standstill and (running := record.status())):
        return record
    directory, pid = node.state.directory(record.container), running.init.pid
    probes.stop_answering(record)
    member_links.unlock(pid, record.job, member_links.read(directory))
    thaw.resume(replace(record, standstill=None), running, node, stay_frozen=record.standstill.stays_paused)
    time.sleep(_CATCHING_UP * patience.are_suspended(directory))
    patience.reinstate(pid, directory)
    agent_link.tally(node, record, frozen=time.time() - record.standstill.since)
    return node.state.apply(record, transitions.standstill_ended, time.time())


def end(record: Record, node: Node) -> Record:
    """End the container without a word to the other members. Needs its exclusive lock."""
    if not (running := record.status()):
        return record
    if standstill := record.standstill:
        with log.tolerated("layer.mark_failed", "the layer was not marked"):
            # The next restore onto this layer then looks at its files, and does not take them for newer.
            marks.write(config.read(record.bundle), Mark(MarkState.RAN))
        record = node.state.apply(
            record, transitions.committed, standstill.checkpoint, time.time(), ends=True
        )
        links = member_links.read(node.state.directory(record.container))
    else:
        record, links = node.state.apply(record, transitions.told_to_stop), None
        running.freeze()
        time.sleep(_OTHERS_STOP)
    with contextlib.suppress(OSError):
        patience.silence(running.init.pid, links)
    running.kill()
    process.wait_until(lambda: not record.alive(), 10)
    repair.thaw_if_ended(record)
    return record


def _has_moved(member: GroupMember) -> bool:
    return bool(member.address) and member.known != (member.address,)
