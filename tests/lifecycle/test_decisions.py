"""Which checkpoint is selected, what is repaired and what is tried again. No engine and no root is needed."""

import json
import subprocess
from dataclasses import replace

import pytest

from tardis.bundle import config, edits
from tardis.bundle.options import Options
from tardis.carry.files import container_files, plan
from tardis.carry.files.marks import Mark, MarkState
from tardis.carry.files.plan import LayerMode
from tardis.errors import CheckpointError, ClaimError, RefusedError, RestoreError, StorageError
from tardis.lifecycle import claims, restore
from tardis.lifecycle.restore import selection
from tardis.lifecycle.save import take
from tardis.lifecycle.save.request import Request
from tardis.lifecycle.teardown import repair
from tardis.linux.process import Process
from tardis.node import transitions
from tardis.node.record import Operation, OperationKind, Phase, Trigger
from tardis.node.state import State
from tardis.runc import argv
from tardis.store.model import MAX_CRASHES, ClaimPhase, History
from tests import stored


class Scene:
    """A container that has its job's claim and has yet to start."""

    def __init__(self, root, settings, **options):
        self.root, self.settings, self.state = root, settings, State(settings.state_dir)
        (root / "config.json").write_text(json.dumps({"process": {"args": ["sh"]}}))
        (root / "store").mkdir(0o700)
        self.state.add(record := replace(stored.record(root), options=Options(**options)))
        self.record = claims.hold(record, settings)[0]
        self.lease = claims.lease_of(self.record, settings)

    def save(self, compress=False, facts=None, **changes):
        def fill(blobs):
            made = stored.generation(blobs.directory, self.root / "dump", compress)
            changes["ran_on"] = replace(made.ran_on, **facts or {})
            for path in blobs.directory.iterdir():
                path.unlink()
            stored.generation(blobs.directory, self.root / "dump", compress, id="ab", **changes)

        self.lease.write(draft := self.lease.begin(), fill)
        return self.lease.commit(draft, keep=None).location

    def select(self):
        return selection.select(self.record, config.read(self.root), self.settings)

    def restore(self):
        return restore.attempt(self.record, argv.parse(["create", "tc"]), self.settings)

    def cut_off(self, kind, owner):
        self.record = self.state.apply(self.record, transitions.operating, Operation(kind, owner))


@pytest.fixture
def scene(tmp_path, node_settings):
    return lambda **options: Scene(tmp_path, node_settings, **options)


@pytest.fixture
def dead():
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as child:
        return Process.of(child.pid)


@pytest.mark.parametrize("compress", [False, True])
def test_the_current_checkpoint_is_used_in_place_or_decoded(scene, compress):
    it = scene()
    assert it.select() is None
    it.save(compress)
    found = it.select()
    assert (found.manifest.id, found.images == it.lease.store.location) == ("ab", not compress)
    assert (found.images / "pages-1.img").read_bytes() == stored.IMAGES["pages-1.img"]


# For each: how it comes about, its reason, and whether the checkpoint is protected as a good one.
UNUSABLE = {
    "damage": (lambda it: (it.save() / "pages-1.img").write_text("x"), "damaged", False),
    "another command": (lambda it: it.save(facts={"command": ("other",)}), "mismatch", False),
    "another CPU": (lambda it: it.save(facts={"cpu_features": ("avx4096",)}), "mismatch", True),
    "crashes": (
        lambda it: (it.save(), it.lease.write_history(History("ab", MAX_CRASHES))),
        "crash_loop",
        True,
    ),
}


@pytest.mark.parametrize("case", UNUSABLE)
def test_an_unusable_checkpoint_is_set_aside_with_its_reason(scene, case):
    arrange, reason, is_good = UNUSABLE[case]
    arrange(it := scene())
    assert it.restore() is None
    head = it.lease.store.head()
    assert (head.current, head.history, it.state.latest(it.record).phase) == (None, History(), Phase.CREATING)
    assert [(each.note.reason, each.note.left_behind) for each in head.aside] == [(reason, is_good)]


@pytest.mark.parametrize("case", UNUSABLE)
def test_it_stays_current_if_the_restore_is_required(scene, case):
    arrange, reason, _ = UNUSABLE[case]
    arrange(it := scene(restore="required"))
    with pytest.raises(RefusedError) as raised:
        it.restore()
    assert raised.value.reason == reason and it.lease.store.head().current


def test_no_fresh_start_follows_once_the_claim_is_lost(scene):
    (it := scene(restore="never")).save()
    it.lease.store.acquire(stored.holder("b"), lambda _: False, 0, 0)
    with pytest.raises(ClaimError):
        it.restore()
    assert it.lease.store.head().current


@pytest.mark.parametrize(
    ("mark", "interval", "mode"),
    [
        (None, None, LayerMode.MERGE),
        (Mark(MarkState.SAVED, "ab", Process.current().boot), None, LayerMode.SKIP),
        (Mark(MarkState.SAVED, "ab", "an earlier boot"), None, LayerMode.EXACT),
        (Mark(MarkState.RAN, "cd"), None, LayerMode.EXACT),
        (Mark(MarkState.RAN, "ab"), 60, LayerMode.EXACT),
        (Mark(MarkState.RAN, "ab"), None, None),
    ],
)
def test_what_becomes_of_a_layer_that_was_used_before(scene, monkeypatch, mark, interval, mode):
    (it := scene(checkpoint_interval=interval)).save()
    monkeypatch.setattr(container_files, "recover", lambda *_: mark)
    if mode:
        assert it.select().layer == mode
    else:
        with pytest.raises(RestoreError, match="still has those newer files"):
            it.select()


@pytest.mark.parametrize("owner_lives", [False, True])
def test_a_checkpoint_is_cleared_away_only_once_its_owner_is_dead(scene, dead, owner_lives):
    (it := scene()).save()
    it.cut_off(OperationKind.CHECKPOINT, Process.current() if owner_lives else dead)
    it.lease.announce(ClaimPhase.CHECKPOINTING)
    draft = it.lease.local_directory(it.lease.begin(), it.root)
    repaired, head = repair.if_abandoned(it.record, it.settings), it.lease.store.head()
    seen = bool(repaired.operation), draft.exists(), head.claim.phase == ClaimPhase.CHECKPOINTING
    assert seen == (owner_lives,) * 3 and head.current


def test_a_restore_that_was_cut_off_is_rolled_back(scene, dead):
    it = scene()
    (work := it.root / "work").mkdir()
    (work / "results").write_text("1\n2\n")
    config.edit(it.root, lambda spec: edits.add_workdir(spec, work, "/work"), None)
    it.cut_off(OperationKind.RESTORE, dead)
    it.state.plan_link(it.record.container).symlink_to(undo := it.state.path / "undo" / "1")
    wanted = it.root, it.root, dead, LayerMode.MERGE, None, None, work, {"results": 2}, it.lease.id
    plan.write_plan(undo, plan.Plan(*wanted, restored=plan.Restored(str(stored.JOB), "ab", True, False)))
    container_files.put_in(undo)
    assert (work / "results").read_text() == "1\n"
    record = it.state.apply(it.record, transitions.restored, dead, 5, start_follows=True)
    repaired = repair.if_abandoned(record, it.settings)
    assert (repaired.phase, repaired.skip_start, undo.exists()) == (Phase.CREATING, False, False)
    assert (work / "results").read_text() == "1\n2\n"


@pytest.mark.parametrize(
    ("trigger", "error", "tries"),
    [
        (Trigger.STOP, StorageError("no", reason="read_only"), 3),
        (Trigger.NOTICE, CheckpointError("no", reason="freeze_timeout"), 3),
        (Trigger.STOP, CheckpointError("no", reason="criu_failed"), 2),
        (Trigger.STOP, CheckpointError("no", reason="unsupported"), 1),
        (Trigger.INTERVAL, StorageError("no", reason="read_only"), 1),
    ],
)
def test_only_a_last_checkpoint_is_tried_again_and_only_for_what_can_pass(
    scene, monkeypatch, logged, trigger, error, tries
):
    it, calls = scene(), []

    def fail_twice(*_):
        calls.append(1)
        raise error if len(calls) < 3 else CheckpointError("the third", reason="unsupported")

    monkeypatch.setattr(take, "_try", fail_twice)
    with pytest.raises((CheckpointError, StorageError)):
        take.take(it.record, Request(trigger, 60), it.settings)
    events = [line["event"] for line in logged() if line["event"].startswith("checkpoint.")]
    assert (len(calls), events) == (tries, ["checkpoint.retrying"] * (tries - 1) + ["checkpoint.failed"])


@pytest.mark.parametrize(("trigger", "event"), [(Trigger.INTERVAL, "skipped"), (Trigger.MANUAL, "failed")])
def test_a_container_that_has_ended_fails_no_timed_checkpoint(scene, dead, logged, trigger, event):
    it = scene()
    with pytest.raises(CheckpointError, match="is not running"):
        take.take(it.state.apply(it.record, transitions.started, dead), Request(trigger, 60), it.settings)
    assert logged()[-1]["event"] == f"checkpoint.{event}"
