"""What the members of a group have agreed on, and every change to that.

Each change is a pure function. Several members may make the same one, so a second time it changes nothing.
"""

from __future__ import annotations

import enum
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from tardis.bundle.job import Job
from tardis.checkpoint.manifest import GroupMember
from tardis.errors import CheckpointError, Reason
from tardis.group import links
from tardis.group.links import End, MemberLink
from tardis.records import stored

MAX_MEMBERS = 512
_MAX_KNOWN = 16


class GroupStep(enum.StrEnum):
    """In their order. Every step but the first is over once each member has posted to it."""

    RUNNING = "running"
    # The steps of a round, which takes one checkpoint of each member.
    CALLED = "called"
    PREPARING = "preparing"
    FREEZING = "freezing"
    DUMPING = "dumping"
    SAVING = "saving"
    STORING = "storing"
    # Every member that has a container is at the group's checkpoint, or is on its way there.
    WAITING = "waiting"
    ROUTING = "routing"


@stored("message reason network")
class Setback(NamedTuple):
    """Why the last round was called off, or members were dismissed."""

    message: str = ""
    reason: str = ""
    # That of the member at fault.
    network: str = ""


@stored("member leaves ends")
class Post(NamedTuple):
    """A member's word that it has done a step."""

    member: GroupMember
    # The round is to end its container.
    leaves: bool = False
    ends: tuple[End, ...] = ()


@stored("number nonce step members checkpoint saved round is_timed pauses links dismissed misses cause")
@dataclass(frozen=True)
class Group:
    # Of this state, among the group's. 0 if it has none.
    number: int = 0
    nonce: str = ""
    step: GroupStep = GroupStep.RUNNING
    members: tuple[GroupMember, ...] = ()
    # The id that each member's part of the group's checkpoint has, and the members as they then were.
    checkpoint: str | None = None
    saved: tuple[GroupMember, ...] = ()
    # The id that the checkpoint under way will have.
    round: str = ""
    is_timed: bool = False
    # A member leaves after it, so the others stay frozen.
    pauses: bool = False
    # For each member, and only in the step SAVING.
    links: tuple[tuple[MemberLink, ...], ...] = ()
    # The runs that have to end. Nothing else makes a member end itself while it runs.
    dismissed: tuple[str, ...] = ()
    # The waits in a row that have run out.
    misses: int = 0
    cause: Setback = Setback()  # noqa: RUF009

    @property
    def is_waiting(self) -> bool:
        return self.step in (GroupStep.WAITING, GroupStep.ROUTING)

    @property
    def is_in_round(self) -> bool:
        return self.step != GroupStep.RUNNING and not self.is_waiting

    def member(self, job: Job) -> GroupMember | None:
        return next((each for each in self.members if each.job == job), None)

    def has(self, run: str) -> bool:
        return any(each.run == run for each in self.members)

    def has_saved(self, job: Job) -> bool:
        return any(each.job == job for each in self.saved)


def enrolled(group: Group, newcomers: Iterable[GroupMember]) -> Group:
    """Only while the group runs. A job that is in the group's checkpoint comes back by `arrived`."""
    for new in newcomers if group.step == GroupStep.RUNNING else ():
        others = tuple(each for each in group.members if each.job != new.job)
        is_known = group.has(new.run) or group.has_saved(new.job) or new.run in group.dismissed
        if not is_known and len(others) < MAX_MEMBERS:
            group = replace(group, members=(*others, _known_by_address(new, others)))
    return group


def called(group: Group, round: str, *, is_timed: bool) -> Group:
    if group.step != GroupStep.RUNNING or round == group.round:
        return group
    return replace(
        group, step=GroupStep.CALLED, round=round, is_timed=is_timed, pauses=False, cause=Setback()
    )


def called_off(group: Group, round: str, cause: Setback, absent: Collection[Job] = ()) -> Group:
    """Those that are `absent` stop being members, unless the group's checkpoint has them."""
    if not group.is_in_round or round != group.round:
        return group
    members = tuple(each for each in group.members if each.job not in absent or group.has_saved(each.job))
    return replace(group, step=GroupStep.RUNNING, members=members, links=(), cause=cause)


def advanced(group: Group, posts: Sequence[Post]) -> Group:
    """`posts` has one for each member, in their order."""
    match group.step:
        case GroupStep.CALLED:
            members = tuple(map(_updated, group.members, posts))
            return replace(
                group, step=GroupStep.PREPARING, members=members, pauses=any(p.leaves for p in posts)
            )
        case GroupStep.DUMPING:
            try:
                found = links.pair([each.ends for each in posts], [each.network for each in group.members])
            except CheckpointError as error:
                return called_off(group, group.round, Setback(error.message, error.reason))
            return replace(group, step=GroupStep.SAVING, links=found)
        case GroupStep.STORING:
            return _committed(group, posts)
        case GroupStep.WAITING:
            return _gathered(group, posts)
        case GroupStep.ROUTING:
            return replace(group, step=GroupStep.RUNNING, misses=0)
    steps = list(GroupStep)
    return replace(group, step=steps[steps.index(group.step) + 1], links=())


def arrived(group: Group, job: Job, run: str) -> Group:
    """A new container has the job's claim, and is about to be restored."""
    if not group.has_saved(job) or group.has(run) or run in group.dismissed:
        return group
    if not group.is_waiting:
        group = _gone_back(group, Setback(f"{job} was created anew", Reason.MEMBER_ENDED))
    return _with_run(group, job, run)


def lost(group: Group, run: str, cause: Setback, *, has_ended: bool) -> Group:
    """A member's container has ended with its job unfinished, or its node is silent."""
    if not (member := next((each for each in group.members if each.run == run), None)):
        return group
    if not group.has_saved(member.job):
        return _without(group, run, cause)
    if group.is_waiting:
        group = _with_run(group, member.job, "")
        return group if has_ended else replace(_dismissing(group, [run]), cause=cause)
    return _gone_back(group, cause._replace(network=member.network * has_ended), spared=run * has_ended)


def stepped_out(group: Group, run: str) -> Group:
    """A member that waits is about to be ended. If the group has gone on meanwhile, it is still a member."""
    if group.step in (GroupStep.SAVING, GroupStep.STORING) and group.has(run):
        return called_off(group, group.round, Setback("a member's checkpoint was cut off", Reason.KILLED))
    return lost(group, run, Setback(), has_ended=True) if group.is_waiting else group


def finished(group: Group, run: str) -> Group:
    """No container will come for that job again, so a checkpoint that has it is of no more use."""
    if group.is_waiting or not (member := next((each for each in group.members if each.run == run), None)):
        return group
    group = _without(group, run, cause := Setback(f"{member.job} has finished", Reason.MEMBER_ENDED))
    return replace(group, checkpoint=None, saved=(), cause=cause) if group.has_saved(member.job) else group


def missed(group: Group, cause: Setback) -> Group:
    """The wait has run out. All start over together, so that their next waits overlap."""
    return replace(_gone_back(group, cause), misses=group.misses + 1)


def abandoned(group: Group, cause: Setback, spared: str = "") -> Group:
    """The group cannot be restored whole."""
    group = _gone_back(group, cause, spared)
    return replace(group, step=GroupStep.RUNNING, members=(), checkpoint=None, saved=(), misses=0)


def recovered(group: Group, checkpoint: str, saved: tuple[GroupMember, ...]) -> Group:
    """An operator has made that checkpoint the current one of its members."""
    if group.checkpoint == checkpoint:
        return group
    cause = Setback("another checkpoint was made the group's", "superseded")
    return _gone_back(replace(group, checkpoint=checkpoint, saved=saved, misses=0), cause)


def _committed(group: Group, posts: Sequence[Post]) -> Group:
    saved = tuple(each._replace(run="") for each in group.members)
    members = tuple(
        old if post.leaves else now for old, now, post in zip(saved, group.members, posts, strict=True)
    )
    step = GroupStep.WAITING if group.pauses else GroupStep.RUNNING
    return replace(group, step=step, members=members, checkpoint=group.round, saved=saved, misses=0)


def _gathered(group: Group, posts: Sequence[Post]) -> Group:
    """Containers that shared a network must do so again. One may still be in the pod that is going."""
    pairs = {(old.network, new.member.network) for old, new in zip(group.members, posts, strict=True)}
    if not len(pairs) == len({old for old, _ in pairs}) == len({new for _, new in pairs}):
        return group
    members = tuple(map(_updated, group.members, posts))
    return replace(
        group, step=GroupStep.ROUTING, members=tuple(_known_by_address(m, members) for m in members)
    )


def _updated(old: GroupMember, post: Post) -> GroupMember:
    return post.member._replace(known=old.known, names=_added(old.names, post.member.names))


def _known_by_address(member: GroupMember, others: Iterable[GroupMember]) -> GroupMember:
    """An address goes on meaning the member that had it first."""
    is_taken = any(member.address in each.known for each in others if each.network != member.network)
    if is_taken or not member.address:
        return member
    return member._replace(known=_added(member.known, [member.address]))


def _added(old: Iterable[str], new: Iterable[str]) -> tuple[str, ...]:
    """The first are the likeliest to be remembered, and after them the last."""
    found = list(dict.fromkeys([*old, *new]))
    del found[_MAX_KNOWN // 2 : -_MAX_KNOWN // 2]
    return tuple(found)


def _with_run(group: Group, job: Job, run: str) -> Group:
    members = tuple(each._replace(run=run) if each.job == job else each for each in group.members)
    return replace(group, step=GroupStep.WAITING, members=members)


def _without(group: Group, run: str, cause: Setback) -> Group:
    group = called_off(group, group.round, cause)
    return replace(group, members=tuple(each for each in group.members if each.run != run))


def _gone_back(group: Group, cause: Setback, spared: str = "") -> Group:
    group = _dismissing(group, [each.run for each in group.members if each.run not in ("", spared)])
    return replace(group, step=GroupStep.WAITING, members=group.saved, links=(), cause=cause)


def _dismissing(group: Group, runs: list[str]) -> Group:
    return replace(group, dismissed=(*group.dismissed, *runs)[-4 * MAX_MEMBERS :])
