"""A container's phases, the transitions between them, and how its record is stored."""

import inspect
import json
from dataclasses import dataclass, replace
from functools import partial, reduce

import pytest

from tardis import records
from tardis.linux.process import Process
from tardis.node import state, transitions
from tardis.node.record import Operation, OperationKind, Pace, Phase, Standstill
from tests import stored

ME = Process.current()
# Each transition, with its arguments.
STEPS = {
    "claimed": partial(transitions.claimed, epoch=1, lease_seconds=60, shared=True),
    "held_to": partial(transitions.held_to, cpu_baseline="x86-64-v2"),
    "started": partial(transitions.started, init=ME),
    "restoring": partial(transitions.operating, operation=Operation(OperationKind.RESTORE, ME)),
    "operating": partial(transitions.operating, operation=Operation(OperationKind.CHECKPOINT, ME)),
    "restored": partial(transitions.restored, init=ME, now=5, start_follows=True, checkpoint="ab", taken=4),
    "committed": partial(transitions.committed, checkpoint="ab", taken=4, ends=True),
    "checkpoint_ended": partial(transitions.checkpoint_ended, runs_on=False),
    "ran_on": partial(transitions.checkpoint_ended, runs_on=True),
    "fenced": partial(transitions.fenced, is_paused=False),
    "inspected": partial(transitions.inspected, at_risk=("sqlite",)),
    "fetching": partial(transitions.fetching, fetcher=ME),
    "measured": partial(transitions.measured, pace=Pace(9, 8, 0.5, 1, 2)),
    "identified": partial(transitions.identified, image_id="sha256:ab"),
    "quit": partial(transitions.told_to_stop, signalled_at=1, lapse=5),
    "late_quit": partial(transitions.told_to_stop, signalled_at=8, lapse=5),
    "stop_lapsed": partial(transitions.stop_lapsed, now=7),
    "thawed": partial(transitions.thawed, now=7),
    "unseen_hook": partial(transitions.unseen_hook, may_run=True),
    "timed": partial(transitions.committed, checkpoint="ab", taken=4, ends=False),
    "exec_ended": partial(transitions.exec_ended, began=1, is_good=True, is_last=True),
    "exec_failed": partial(transitions.exec_ended, began=1, is_good=False, is_last=True),
    "exec_left_work": partial(transitions.exec_ended, began=1, is_good=True, is_last=False),
    "late_exec_ended": partial(transitions.exec_ended, began=5, is_good=True, is_last=True),
    "joined": partial(transitions.joined, group="ring"),
    "standing_still": partial(transitions.standing_still, group="ring", standstill=Standstill("ab", 4)),
    "made_ready": partial(transitions.made_ready, now=5),
    "routed": partial(transitions.routed, digest="cd"),
    "standstill_ended": partial(transitions.standstill_ended, now=6),
    "killed": partial(transitions.exited, code=137, now=9),
    "exited": partial(transitions.exited, code=0, now=9),
}
# What happened, the phase that it leads to, and the properties of FACTS that then hold.
FACTS = {"holds_claim", "has_process", "finished", "was_asked_to_end", "skip_start"}
LIVES = [
    ("", Phase.CREATING, ""),
    ("claimed held_to restoring", Phase.RESTORING, "holds_claim"),
    ("claimed restoring restored operation_ended", Phase.RUNNING, "holds_claim has_process skip_start"),
    ("restoring fetching restored operation_ended start_skipped", Phase.RUNNING, "has_process"),
    ("restoring restored exited rolled_back operation_ended", Phase.CREATING, ""),
    ("started identified operating inspected measured", Phase.CHECKPOINTING, "has_process"),
    ("started operating committed checkpoint_ended", Phase.ENDING, "has_process was_asked_to_end"),
    ("started operating committed checkpoint_ended exited", Phase.EXITED, "was_asked_to_end"),
    ("started operating committed ran_on exited", Phase.EXITED, "finished"),
    ("started told_to_stop", Phase.STOPPING, "has_process was_asked_to_end"),
    ("started told_to_stop exited", Phase.EXITED, "was_asked_to_end"),
    ("started quit", Phase.STOPPING, "has_process was_asked_to_end"),
    ("started quit stop_lapsed", Phase.RUNNING, "has_process"),
    ("started quit exited", Phase.EXITED, "finished"),
    ("started late_quit stop_lapsed exited", Phase.EXITED, "was_asked_to_end"),
    ("started quit told_to_stop stop_lapsed exited", Phase.EXITED, "was_asked_to_end"),
    ("started told_to_stop quit stop_lapsed exited", Phase.EXITED, "was_asked_to_end"),
    ("unseen_hook put_on_probation started thawed", Phase.RUNNING, "has_process"),
    ("started told_to_stop stop_withdrawn", Phase.RUNNING, "has_process"),
    ("claimed started operating fenced", Phase.FENCED, "holds_claim has_process"),
    ("claimed started fenced unfenced", Phase.RUNNING, "holds_claim has_process"),
    ("claimed started fenced claim_lost", Phase.ENDING, "has_process was_asked_to_end"),
    ("started timed exec_ended told_to_stop killed", Phase.EXITED, "finished was_asked_to_end"),
    ("started timed exec_ended exec_started late_exec_ended killed", Phase.EXITED, "finished"),
    ("started timed exec_failed timed exec_ended killed", Phase.EXITED, "finished"),
    ("started timed exec_ended committed killed", Phase.EXITED, "was_asked_to_end"),
    ("started timed exec_ended exec_started killed", Phase.EXITED, ""),
    ("started timed exec_failed exec_ended killed", Phase.EXITED, ""),
    ("started timed exec_left_work late_exec_ended killed", Phase.EXITED, ""),
    ("started exec_ended killed", Phase.EXITED, ""),
    ("started joined standing_still made_ready routed standstill_ended", Phase.RUNNING, "has_process"),
    ("started standing_still committed killed", Phase.EXITED, "was_asked_to_end"),
    ("joined standing_still restoring rolled_back operation_ended gone_alone", Phase.CREATING, ""),
    ("claimed started exited", Phase.EXITED, "holds_claim finished"),
    ("claimed started exited released detached", Phase.RELEASED, "finished"),
]


def after(steps, record):
    return reduce(
        lambda now, step: (STEPS.get(step) or getattr(transitions, step))(now), steps.split(), record
    )


@pytest.mark.parametrize(("steps", "phase", "facts"), LIVES)
def test_a_life(tmp_path, steps, phase, facts):
    record = after(steps, stored.record(tmp_path))
    assert (record.phase, {fact for fact in FACTS if getattr(record, fact)}) == (phase, {*facts.split()})
    assert state.parse(json.loads(state.encode(record))) == record


def test_every_transition_and_phase_is_in_a_life():
    defined = {name for name, each in vars(transitions).items() if inspect.isfunction(each)} - {"replace"}
    assert defined <= {step for steps, _, _ in LIVES for step in steps.split()}
    assert {phase for _, phase, _ in LIVES} == set(Phase)


def test_renaming_a_field_changes_no_key():
    @records.stored("old", old="new")
    @dataclass(frozen=True)
    class Renamed:
        new: int

    assert records.dump(Renamed(1)) == {"old": 1} and records.load(Renamed, {"old": 1}) == Renamed(1)
    with pytest.raises(TypeError, match="differ at new, old"):
        records.stored("old")(dataclass(type("Unmapped", (), {"__annotations__": {"new": int}})))


def test_a_record_keeps_the_keys_of_its_two_renamed_fields(tmp_path):
    written = json.loads(state.encode(replace(stored.record(tmp_path), ended_by_checkpoint=True)))
    assert (written["skip_resume"], written["detached"]) == (True, False)
