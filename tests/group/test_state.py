"""The changes to a group's state, one by one and in seeded random orders."""

import random

import pytest

from tardis.bundle.job import Job
from tardis.checkpoint.manifest import GroupMember
from tardis.group import state
from tardis.group.state import Group, GroupStep, Post, Setback

A, B, C = (Job("n", each) for each in "abc")


def member(job, run, address="", network=None):
    return GroupMember(job, run, network or run, address, (), ())


def posts(group, leaving=(), **others):
    return [Post(others.get(each.job.name, each), each.job in leaving) for each in group.members]


def saved(group, id, leaving=()):
    group = state.called(group, id, is_timed=False)
    while group.is_in_round:
        group = state.advanced(group, posts(group, leaving))
    return group


@pytest.fixture
def group():
    return state.enrolled(Group(), [member(A, "a1", "10.0.0.1"), member(B, "b1", "10.0.0.2")])


def test_an_address_goes_on_meaning_the_member_that_had_it_first(group):
    group = state.arrived(state.arrived(saved(group, "1", [A, B]), A, "a2"), B, "b2")
    group = state.advanced(group, posts(group, a=member(A, "a2", "10.0.0.2"), b=member(B, "b2", "10.0.0.3")))
    assert [each.known for each in group.members] == [("10.0.0.1",), ("10.0.0.2", "10.0.0.3")]
    group = state.enrolled(state.advanced(group, posts(group)), [member(C, "c1", "10.0.0.1")])
    assert group.member(C).known == ()


def test_containers_of_one_pod_go_on_only_in_one_pod():
    group = state.enrolled(Group(), [member(A, "a1", network="old"), member(B, "b1", network="old")])
    group = state.arrived(saved(group, "1", [A]), A, "a2")
    assert state.advanced(group, posts(group, a=member(A, "a2", network="new"))).step == GroupStep.WAITING
    assert state.advanced(group, posts(group, a=member(A, "a2", network="old"))).step == GroupStep.ROUTING


def test_without_a_checkpoint_an_end_harms_nobody_else(group):
    group = state.lost(group, "a1", Setback(), has_ended=False)
    assert (group.step, group.dismissed, [each.run for each in group.members]) == ("running", (), ["b1"])


def test_one_that_joined_after_the_checkpoint_is_ended_when_the_others_go_back(group):
    group = state.lost(state.enrolled(saved(group, "1"), [member(C, "c1")]), "a1", Setback(), has_ended=True)
    assert group.dismissed == ("b1", "c1") and not group.member(C)


def test_a_member_that_finishes_takes_the_checkpoint_with_it_unless_all_have_gone_back(group):
    assert state.finished(group := saved(group, "1"), "a1").checkpoint is None
    assert state.finished(state.lost(group, "b1", Setback(), has_ended=True), "a1").checkpoint == "1"


@pytest.mark.parametrize("seed", range(20))
def test_those_that_run_together_have_always_come_from_the_same_instant(seed):
    """`since` has, for each run, the start or the checkpoint that it has gone on from."""
    dice, jobs = random.Random(seed), [A, B, C]
    group = saved(state.enrolled(Group(), [member(job, job.name) for job in jobs]), "0")
    standing, resumed = {}, 0
    for turn in map(str, range(1, 600)):
        job, before = dice.choice(jobs), group
        run, is_leaving = group.member(job).run, dice.random() < 0.3
        whole = posts(group, [job] * is_leaving * (group.pauses or group.step == GroupStep.CALLED))
        changes = [
            lambda it: state.called(it, turn, is_timed=False),  # noqa: B023
            lambda it: state.called_off(it, before.round, Setback()),  # noqa: B023
            lambda it: state.arrived(it, job, turn),  # noqa: B023
            lambda it: state.lost(it, run or "none", Setback(), has_ended=is_leaving),  # noqa: B023
            lambda it: state.stepped_out(it, run or "none"),  # noqa: B023
        ]
        if (
            dice.random() < 0.8
            and group.step != GroupStep.RUNNING
            and all(each.run for each in group.members)
        ):
            group = state.advanced(group, whole)
        else:
            change = changes[2 if not run else 0 if dice.random() < 0.6 else dice.randrange(5)]
            group = change(group)
            assert change(group) == group
        if group.has(turn):
            standing[turn] = group.checkpoint
        if group.checkpoint != before.checkpoint and group.pauses:
            standing |= {each.run: group.checkpoint for each in before.members}
        if before.is_waiting and not group.is_waiting:
            assert [standing.pop(each.run) for each in group.members] == [group.checkpoint] * 3
            resumed += 1
        assert not any(each.run in group.dismissed for each in group.members)
        # Nobody who has run on since the checkpoint is left among those that wait at it.
        assert not group.is_waiting or all(each.run in standing for each in group.members if each.run)
    assert resumed > 5
