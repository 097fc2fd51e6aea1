"""When a job is held back, when its checkpoint is given up, and when a stop asks for a fresh process."""

import contextlib
import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from tardis.agent import chores
from tardis.bundle.job import Pod
from tardis.errors import RefusedError, RestoreError
from tardis.lifecycle import ending, restarts
from tardis.lifecycle.restore import hand_over, put_in, run
from tardis.lifecycle.teardown import retire
from tardis.linux.process import Process
from tardis.node import transitions
from tardis.node.record import Operation, OperationKind, Step
from tardis.store.model import KEPT, MAX_CRASHES, MAX_FAILURES, History, Note
from tests.lifecycle.scene import Scene

POD = Pod("team", "train-0", "main", "uid", "sandbox")
GONE = Process(2**22 + 1, 1, "an earlier boot")


class Tries(Scene):
    """Its restores end as `outcomes` say, by checkpoint: with that reason, or else well."""

    def __init__(self, root, settings, monkeypatch, **options):
        super().__init__(root, settings, **options)
        self.outcomes, self.tried = {}, []
        monkeypatch.setattr(put_in, "arm", lambda *_: put_in.ArmedPlan(None, None))
        monkeypatch.setattr(run, "restored", self._restored)
        monkeypatch.setattr(hand_over, "commit", self._commit)
        monkeypatch.setattr(run, "resume", lambda *_, **__: None)
        monkeypatch.setattr(hand_over, "clear_up", lambda *_: None)

    def add(self, id, **changes):
        self.save(keep=KEPT, id=id, **changes)

    def in_pod(self, pod):
        self.record = self.state.apply(self.record, replace, pod=pod)

    def create(self):
        """The id of the checkpoint that was restored, "afresh", or the reason for a refusal."""
        try:
            return self.restore() or "afresh"
        except RefusedError as error:
            return error.reason

    def end(self, id, seconds, code=1, **changes):
        """A container that was restored from `id` ends."""
        now = time.time()
        fields = {"checkpoint": id, "restored_at": now - seconds, "exited_at": now, "exit_code": code}
        ending.account_for(replace(self.record, **fields | changes), self.lease, self.settings)

    @contextlib.contextmanager
    def _restored(self, restoring, found, *_):
        self.tried.append(found.id)
        if found.id in self.outcomes:
            raise RestoreError("it failed", reason=self.outcomes[found.id])
        yield SimpleNamespace(pid=1, call=SimpleNamespace(runc=found.id))

    def _commit(self, pid, restoring, selected, armed, start, failures):
        hand_over.update_head(self.lease, selected, failures, self.settings)
        return restoring.record


@pytest.fixture
def tries(tmp_path, node_settings, monkeypatch):
    return lambda restore="patient", **more: Tries(
        tmp_path, node_settings, monkeypatch, restore=restore, **more
    )


@pytest.mark.parametrize("reason", ["disk_full", "criu_missing", "storage_stalled", "newer_format"])
def test_a_cause_that_may_pass_holds_the_job_back_however_often_it_comes(tries, reason):
    (it := tries()).add("a1")
    it.add("a2")
    it.outcomes["a2"] = reason
    assert {it.create() for _ in range(MAX_FAILURES + 2)} == {"held_back"}
    it.outcomes.clear()
    assert (it.create(), {*it.tried}) == ("a2", {"a2"})


@pytest.mark.parametrize("format", [1, 2])
@pytest.mark.parametrize(
    ("facts", "outcome"),
    [
        ({"cpu_features": ("avx4096",)}, "held_back"),
        ({"command": ("other",)}, "afresh"),
        ({"variables": {"LR": "0"}}, "afresh"),
        ({"cpu_features": ("avx4096",), "command": ("other",)}, "afresh"),
    ],
)
def test_another_node_is_waited_for_only_if_the_container_is_the_same(tries, facts, outcome, format):
    (it := tries(format=format)).save(facts=facts)
    assert it.create() == outcome
    head = it.lease.store.head()
    assert (bool(head.current), len(head.aside)) == ((False, 1) if outcome == "afresh" else (True, 0))


@pytest.mark.parametrize("format", [1, 2])
@pytest.mark.parametrize("policy", ["patient", "auto", "required"])
@pytest.mark.parametrize("reason", ["file_changed", "damaged"])
def test_a_cause_for_good_leads_to_the_kept_checkpoint_and_then_to_a_fresh_start(
    tries, policy, reason, format
):
    (it := tries(policy, format=format)).add("a1")
    it.add("a2")
    it.outcomes = {"a1": reason, "a2": reason}
    assert (it.create(), it.tried) == (reason if policy == "required" else "afresh", ["a2", "a1"])


@pytest.mark.parametrize(("earlier", "outcome"), [({}, "a1"), ({"a1": "timeout"}, "afresh")])
def test_a_cause_that_may_be_either_gets_three_tries(tries, earlier, outcome):
    (it := tries()).add("a1")
    it.add("a2")
    it.outcomes = {"a2": "criu_failed", **earlier}
    assert [it.create() for _ in range(3)] == ["held_back", "held_back", outcome]
    assert it.lease.store.head().history.failures == 0


def test_restores_that_are_cut_off_do_not_go_on_for_ever(tries):
    (it := tries()).add("a1")
    it.add("a2")
    selected = []
    for _ in range(MAX_FAILURES + 1):
        it.outcomes = {"a1": "disk_full", "a2": "disk_full"}
        it.create()
        selected.append(it.tried[-1])
        cut_off = Operation(OperationKind.RESTORE, GONE, GONE)
        retire._repaired(it.state.apply(it.record, transitions.operating, cut_off), it.settings)
    assert (selected, it.create()) == (["a2"] * MAX_FAILURES + ["a1"], "afresh")


@pytest.mark.parametrize("seconds", [1, 500], ids=["at once", "before the next checkpoint"])
def test_a_job_that_fails_after_each_restore_starts_afresh_within_the_default_backoff_limit(tries, seconds):
    (it := tries()).add("a1")
    it.add("a2")
    starts = [it.create()]
    while starts[-1] != "afresh" and len(starts) < 7:
        it.end(starts[-1], seconds)
        starts.append(it.create())
    assert starts == ["a2"] * MAX_CRASHES + ["a1", "afresh"]


def test_only_progress_clears_the_count_of_crashes(tries):
    def crashes():
        return it.lease.store.head().history.crashes

    (it := tries()).add("a1", progress=100)
    it.end(it.create(), 1)
    it.end(it.create(), 1, stop_requested=True)
    assert crashes() == 1
    it.create()
    it.end("a later one", 500)
    assert crashes() == 0
    it.end(it.create(), 1)
    it.add("a2", progress=1000)
    assert (crashes(), it.create(), crashes()) == (1, "a2", 0)


def test_a_restore_knows_whether_a_job_has_run_on_from_its_checkpoint(tries):
    (it := tries()).add("a1")
    assert it.select().history.restored is None
    it.create()
    assert it.select().history.restored == "a1"


@pytest.mark.parametrize(("policy", "outcome"), [("required", "over_size"), ("patient", "afresh")])
def test_a_checkpoint_that_gc_removed_is_reported(tries, logged, policy, outcome):
    (it := tries(policy)).lease.write_history(History(removed=Note.now("gc took it", reason="over_size")))
    assert it.create() == outcome
    [line] = [each for each in logged() if each["event"] == "restore.failed"]
    assert line["message"].endswith("gc took it") and line["reason"] == "over_size"
    assert bool(it.lease.store.head().history.removed) == (policy == "required")


@pytest.mark.parametrize(
    ("policy", "next_pod", "outcome"),
    [
        ("patient", POD, "afresh"),
        ("auto", POD, "afresh"),
        ("required", POD, "a2"),
        ("patient", replace(POD, uid="another", sandbox="another"), "a2"),
        ("patient", replace(POD, sandbox="after a reboot"), "a2"),
    ],
)
def test_a_stop_that_is_followed_by_a_start_in_the_same_pod_gives_a_fresh_process(
    tries, policy, next_pod, outcome
):
    (it := tries(policy)).in_pod(POD)
    it.add("a1")
    restarts.note_stop(it.record, it.settings)
    it.add("a2")
    it.in_pod(next_pod)
    assert it.create() == outcome
    it.add("a3", run="the next")
    assert it.create() == "a3"


@pytest.mark.parametrize(
    "freeze",
    [
        {"operation": Operation(OperationKind.CHECKPOINT, GONE, step=Step.DUMPING)},
        {"fenced": True},
        {"thawed_at": time.time() + 3600},
    ],
    ids=["in a dump", "fenced", "just thawed"],
)
def test_a_restart_that_a_freeze_may_have_caused_costs_no_work_unless_the_job_fails_again(tries, freeze):
    (it := tries()).in_pod(POD)
    it.add("a1")
    restarts.note_stop(replace(it.record, **freeze), it.settings)
    restarts.note_stop(it.record, it.settings)
    assert it.create() == "a1"
    restored = replace(it.state.latest(it.record), run="2", checkpoint="a1", restored_at=time.time())
    assert chores._is_on_probation(restored)
    restarts.note_stop(replace(restored, operation=None), it.settings)
    assert it.create() == "afresh"


def test_endless_restarts_fill_no_store_and_keep_the_longest_run(tries):
    (it := tries()).in_pod(POD)
    for number, progress in enumerate([5, 9000, 7, 6, 5, 4]):
        it.add(f"a{number}", progress=progress)
        restarts.note_stop(it.record, it.settings)
        assert it.create() == "afresh"
    assert [each.name for each in it.lease.store.head().aside] == ["gen-2", "gen-3", "gen-6"]
