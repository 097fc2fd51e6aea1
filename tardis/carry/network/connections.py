"""TCP connections. Those within the container follow the job, and those to the outside come back reset."""

from __future__ import annotations

import contextlib
import select
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from tardis import log
from tardis.carry import blame, descriptor_images, edited_images
from tardis.carry.base import Check, Repair
from tardis.carry.process.namespaces import has_own_network
from tardis.carry.situation import Restoring, Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.errors import CheckpointError, Reason
from tardis.linux import descriptors
from tardis.linux.survey import Survey

LISTENING, _CLOSED, _CLOSED_BY_PEER = "0A", "07", "08"
# CRIU fails if the queue of a connection moves while it reads it. With more, that is too likely.
_MAX_BUSY_CONNECTIONS, _TRIES_WHEN_BUSY = 8, 3
# For each run, this process's tries at a checkpoint that have met connections within the container.
_tries = Counter[str]()


class Connections(Check, Repair):
    """CRIU saves the state of all connections or of none, and must be told which before the freeze."""

    _keeps_some = _has_given_up = False

    def inspect(self, saving: Saving) -> Iterator[Finding]:
        """CRIU drops a connection that is not accepted yet. If its client has closed, nobody would hear."""
        held = {str(inode): each for inode, each in saving.survey.sockets.items()}
        rows = saving.survey.ip_table("tcp") if held and has_own_network(saving.pid) else []
        listeners = {row[1][-4:]: held[row[9]] for row in rows if row[3] == LISTENING and row[9] in held}
        open_ends = {(_host(row[1]), row[1][-4:]) for row in rows if row[9] != "0"}
        for _, local, remote, state, queues, *_, inode in (row[:10] for row in rows):
            # The end of file counts as one byte.
            if state != _CLOSED_BY_PEER or inode != "0" or int(queues[9:], 16) <= 1:
                continue
            is_within = _is_loopback(remote) or _host(remote) == _host(local)
            if is_within and local[-4:] in listeners and (_host(remote), remote[-4:]) not in open_ends:
                message = "the job has yet to accept what was sent to its {}, and CRIU cannot save that"
                remedy, port = "Have the job accept its connections", f"port {int(local[-4:], 16)}"
                yield blame.on_holder(
                    listeners[local[-4:]], "unaccepted", Verdict.REFUSED, message, remedy, port, True
                )

    def dump_options(self, saving: Saving) -> list[str]:
        if saving.keeps_all_tcp and not saving.members:
            return ["tcp-established"]
        if saving.members:
            self._keeps_some = True
        else:
            self._choose(connections(saving.survey), saving.record.run)
        return ["tcp-established" if self._keeps_some else "tcp-close", "network-lock skip"]

    def _choose(self, found: list[Connection], run: str) -> None:
        outside = [each for each in found if not each.on_loopback]
        if len(outside) == len(found) and run not in _tries:
            self._keeps_some = not outside
            return
        _tries[run] += 1
        busy = sum(each.busy for each in outside)
        self._has_given_up = busy > _MAX_BUSY_CONNECTIONS and _tries[run] > _TRIES_WHEN_BUSY
        self._keeps_some = not self._has_given_up
        if self._has_given_up:
            log.warning(
                "checkpoint.loopback_closed",
                f"{busy} connections to the outside are busy, so a restore will reset those on loopback too",
            )

    @contextlib.contextmanager
    def during_dump(self, saving: Saving) -> Iterator[None]:
        self._broken: set[int] = set()
        # Without a freezer, the job has run on since it was inspected.
        survey = saving.survey if saving.running.can_freeze() else Survey(saving.pid)
        if survey.sockets:
            self._look_again(saving, survey)
        yield

    def _look_again(self, saving: Saving, survey: Survey) -> None:
        from tardis.carry.network import live_sockets

        has_ended_ones = False
        for inode, theirs in live_sockets.tcp(survey):
            if live_sockets.activity(theirs).state == live_sockets.CLOSED:
                # CRIU drops an error that the job has yet to hear of.
                if descriptors.shows(theirs.fileno(), select.POLLERR):
                    self._broken.add(inode)
                else:
                    has_ended_ones |= live_sockets.has_ended_on_loopback(theirs)
        if self._keeps_some or self._has_given_up or saving.keeps_all_tcp:
            return
        if has_ended_ones or any(each.on_loopback for each in connections(survey)):
            _tries.setdefault(saving.record.run, 0)
            message = "the job opened a connection to itself just before it was frozen"
            raise CheckpointError(message, reason=Reason.CONNECTION_BUSY)

    def edit_images(self, saving: Saving) -> None:
        has_streams = any(saving.images.glob("tcp-stream-*.img"))
        if not (has_streams or self._broken):
            return
        from tardis.carry.network import socket_images, tcp_streams

        closed = set(self._broken)
        socket_images.close(saving.images, closed)
        if self._keeps_some:
            # A connection to the outside cannot follow the job, so it is closed in the checkpoint alone.
            follow = has_own_network(saving.pid)
            closed |= socket_images.close_those_to_the_outside(saving.images, follow, saving.linked)
            end_repair(Survey(saving.pid), closed - self._broken)
        if any(each.is_torn for each in tcp_streams.pairs(saving.images)):
            message = "data moved on a TCP connection between CRIU's look at one end and at the other"
            raise CheckpointError(message, reason=Reason.CONNECTION_BUSY)

    @contextlib.contextmanager
    def during_restore(self, restoring: Restoring) -> Iterator[None]:
        self._finished: list[int] = []
        if any(restoring.images.glob("tcp-stream-*.img")):
            with edited_images.parsing():
                self._settle(restoring)
        yield

    def _settle(self, restoring: Restoring) -> None:
        from tardis.carry.network import socket_images, tcp_streams

        torn, settled = set[int](), set[int]()
        for pair in tcp_streams.pairs(restoring.images):
            if pair.is_torn:
                torn.update(each.inode for each in pair.sockets)
            elif not pair.is_settled:
                pair.settle(edited_images.directory(restoring))
                settled.update(each.inode for each in pair.sockets)
                self._finished += [each.id for each in pair.finished]
        if torn or settled:
            socket_images.close(edited_images.directory(restoring), torn)
            socket_images.reopen(edited_images.directory(restoring), settled)

    def processes_made(self, restoring: Restoring, survey: Survey) -> None:
        if not survey.sockets:
            return
        import socket

        from tardis.carry.network import live_sockets, resets

        resets.reset_closed_connections(survey)
        for _, holder, number in descriptor_images.holders(restoring.images, survey.pids, self._finished):
            with live_sockets.copy(holder, number) as theirs:
                if live_sockets.activity(theirs).state != live_sockets.CLOSED:
                    theirs.setsockopt(socket.IPPROTO_TCP, live_sockets.TCP_REPAIR, 0)
                    theirs.shutdown(socket.SHUT_WR)


class Connection(NamedTuple):
    # Loopback also carries what a container sends to its own address.
    on_loopback: bool
    # It has data that is not read, or not acknowledged.
    busy: bool


def connections(survey: Survey) -> list[Connection]:
    """The TCP connections of which the job holds an end."""
    rows = [row for row in survey.ip_table("tcp") if int(row[9]) in survey.sockets] if survey.sockets else []
    ends = {(_host(row[1]), row[1][-4:]) for row in rows}
    return [
        Connection(_is_loopback(row[1]) or (_host(row[2]), row[2][-4:]) in ends, bool(row[4].strip("0:")))
        for row in rows
        if row[3] not in (LISTENING, _CLOSED)
    ]


def end_repair(survey: Survey, inodes: set[int]) -> None:
    """Take sockets out of the mode that CRIU leaves them in, in which they close without telling the peer."""
    import socket

    from tardis.carry.network import live_sockets

    for inode, theirs in live_sockets.of(survey) if inodes else ():
        if inode in inodes:
            with contextlib.suppress(OSError):
                theirs.setsockopt(socket.IPPROTO_TCP, live_sockets.TCP_REPAIR, 0)
                # What lingers after the close must not keep a restored listener from its port.
                theirs.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)


def _host(address: str) -> str:
    return address.removeprefix("0000000000000000FFFF0000").partition(":")[0]


def _is_loopback(address: str) -> bool:
    host = _host(address)
    return host.endswith("7F") if len(host) == 8 else host == "0" * 24 + "01000000"
