"""What is cleared away after a checkpoint or a restore that was cut off."""

import pytest

from tardis.bundle import config, edits
from tardis.carry.files import container_files, plan
from tardis.carry.files.plan import LayerMode
from tardis.lifecycle import repair
from tardis.lifecycle.teardown import retire
from tardis.linux.process import Process
from tardis.node import transitions
from tardis.node.record import OperationKind, Phase
from tardis.store.model import ClaimPhase
from tests import stored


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


def test_the_second_of_two_that_retire_a_container_leaves_no_directory(scene):
    it = scene()
    it.state.remove(it.record.container, it.record.run)
    retire.retire(it.record, it.settings)
    assert not it.state.directory(it.record.container).exists()
