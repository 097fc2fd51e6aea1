"""One member's part in a round, which takes a checkpoint of every member at one instant."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Collection, Iterator
from typing import NamedTuple

from tardis import log
from tardis.bundle.job import Job
from tardis.carry.network import member_links
from tardis.carry.situation import Saving
from tardis.checkpoint.findings import ObstacleError
from tardis.errors import CheckpointError, Reason, StorageError, TardisError, reason_of
from tardis.group import state
from tardis.group.ledger import Ledger
from tardis.group.links import End
from tardis.group.state import Group, GroupStep, Post, Setback
from tardis.lifecycle import claims
from tardis.lifecycle.groups import arrival, joining, probes, standstill
from tardis.linux.process import Deadline
from tardis.node.context import Node
from tardis.node.record import Record

# For how many seconds the others are waited for to answer a call. Any later step may be long for one of them.
_CALL_PATIENCE = 30


class Wish(NamedTuple):
    # The round is to end this member's container.
    leaves: bool
    is_timed: bool
    # If this is set, no other round will do.
    only: str | None


class RoundError(CheckpointError):
    """The round was called off, for another member's sake."""


class Round:
    """Each method that meets the others raises RoundError if the round is over."""

    def __init__(
        self, record: Record, ledger: Ledger, group: Group, deadline: Deadline, node: Node, *, leaves: bool
    ) -> None:
        self._record, self._ledger, self._deadline, self._node = record, ledger, deadline, node
        self.group, self.name, self.id = group, ledger.name, group.round
        self._post = Post(joining.describe(record), leaves)
        self._links: tuple[member_links.Carried, ...] = ()
        # What the job's current checkpoint was before this member stored its part, once it has.
        self._displaced: list[str | None] = []

    def meet(self, ends: tuple[End, ...] = ()) -> None:
        """Say that this member has done the present step, and wait until all have."""
        before, left = self.group, self._deadline.left
        seconds = min(left, _CALL_PATIENCE) if before.step == GroupStep.CALLED else left
        self.group = self._ledger.meet(before, self._post._replace(ends=ends), seconds)
        if self.group == before:
            absent = self._ledger.absent(before)
            message = f"{', '.join(map(str, absent[:5])) or 'a member'} did not get on within {seconds:.0f}s"
            dropped = absent if before.step == GroupStep.CALLED else ()
            self._call_off(Setback(message, Reason.MEMBER_ABSENT), dropped)
        is_on = self.group.is_in_round and (self.group.round, self.group.number) == (
            self.id,
            before.number + 1,
        )
        if not (is_on or self.group.checkpoint == self.id):
            raise self._called_off()

    def frozen(self, pid: int) -> None:
        """Returns once all members are frozen, and have delivered what they could."""
        member_links.settle(pid)
        self.meet()
        member_links.settle(pid)

    def link(self, saving: Saving) -> frozenset[int]:
        """CRIU's images are complete. Returns the inodes of the connections that follow the job."""
        self.meet(member_links.ends(saving))
        place = [each.run for each in self.group.members].index(self._record.run)
        kept = member_links.keep(saving, self.group.links[place])
        self._links = tuple(kept.values())
        return frozenset(kept)

    def saved(self, held: contextlib.ExitStack) -> None:
        """Returns once all have saved their files too. If a member leaves, this one stays frozen."""
        if self.group.pauses:
            record = standstill.begin(
                self._node.state.latest(self._record), self.name, self.id, self._links, self._node
            )
            held.enter_context(probes.answering(record, self._node))
        self.meet()

    def commit(self, displaced: str | None) -> None:
        """This member's part is its current checkpoint. Returns once the group's has all parts."""
        self._displaced = [displaced]
        self.meet()

    @contextlib.contextmanager
    def telling(self) -> Iterator[None]:
        """Call the round off before this member is thawed. The first failure is the cause of any other."""
        try:
            yield
        except (TardisError, OSError) as error:
            if isinstance(error, RoundError) or reason_of(error) == Reason.STORAGE_STALLED:
                raise
            with contextlib.suppress(StorageError):
                self._call_off(cause := self._cause(error))
                if self.group.round == self.id and self.group.cause not in (cause, Setback()):
                    raise self._called_off() from error
            raise

    def fail(self, error: BaseException) -> None:
        """Have all run on, unless the group's checkpoint has been committed after all."""
        self._call_off(self._cause(error))
        if self.group.has(self._record.run) and not self.group.is_waiting:
            standstill.release(self._node.state.latest(self._record), self._node)
        if self._displaced and self.group.checkpoint != self.id:
            lease = claims.lease_of(self._record, self._node)
            if earlier := self._displaced[0]:
                arrival.make_current(lease, earlier, drop=True)
            elif current := lease.store.head().current:
                lease.remove(current)

    def _cause(self, error: BaseException) -> Setback:
        is_brief = isinstance(error, ObstacleError) and error.may_pass
        message = f"{self._record.job}: {getattr(error, 'message', error)}"[:1000]
        return Setback(message, Reason.CONNECTION_BUSY if is_brief else reason_of(error))

    def _called_off(self) -> RoundError:
        message, reason, _ = self.group.cause
        message = f"its group was not saved: {message or 'another round has begun'}"
        # That one member is not running says nothing of this one.
        return RoundError(
            message, reason=Reason.MEMBER_ABSENT if reason in ("", Reason.NOT_RUNNING) else reason
        )

    def _call_off(self, cause: Setback, absent: Collection[Job] = ()) -> None:
        self.group = self._ledger.change(lambda old: state.called_off(old, self.id, cause, absent))


@contextlib.contextmanager
def joined(record: Record, wish: Wish, deadline: Deadline, node: Node) -> Iterator[Round | None]:
    """Call a round, or answer the one that is called. None for a container that is in no group.

    Needs the container's exclusive lock.
    """
    leaves, is_timed, only = wish
    if not (found := joining.Finder(record, node).find(record, node.state.records())):
        if only:
            raise RoundError("the container is in no group", reason=Reason.NOT_RUNNING)
        yield None
        return
    (ledger, _), fresh = found, os.urandom(8).hex()

    def call(old: Group) -> Group:
        if not old.has(record.run) or only:
            return old
        # This member has the lock, so whoever spoke for it in a round that has gone further is dead.
        if old.step != GroupStep.CALLED:
            old = state.called_off(old, old.round, Setback(f"{record.job} was cut off", Reason.KILLED))
        return state.called(old, fresh, is_timed=is_timed)

    group = ledger.change(call)
    if not (group.has(record.run) and group.step == GroupStep.CALLED and only in (None, group.round)):
        message = "its group's round is over" if group.has(record.run) else "its group has gone on without it"
        raise RoundError(message, reason=Reason.NOT_RUNNING if only else Reason.GROUP_BROKEN)
    round = Round(node.state.latest(record), ledger, group, deadline, node, leaves=leaves)
    try:
        if not ((running := record.status()) and running.can_freeze()):
            raise CheckpointError(
                "a member of a group needs a cgroup with a freezer", reason=Reason.UNSUPPORTED
            )
        round.meet()
        if leaves and not round.group.pauses:
            raise CheckpointError("its checkpoint before this one was cut off", reason=Reason.KILLED)
        if group.checkpoint and group.has_saved(record.job):
            arrival.make_current(claims.lease_of(record, node), group.checkpoint)
        yield round
    except BaseException as error:
        with log.tolerated("group.failed", "the others of the group are left to notice this failure"):
            round.fail(error)
        raise
