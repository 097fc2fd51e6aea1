"""A group's ledger, on a store in a directory."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from tardis import store
from tardis.checkpoint.keys import NO_KEYS, EncryptionError, Key, Keys
from tardis.errors import StorageError
from tardis.group import state
from tardis.group.ledger import Ledger
from tardis.group.state import GroupStep, Post
from tests.group.test_state import A, B, Job, member

KEYS = Keys((Key(bytes(32)),))


@pytest.fixture
def ledger(tmp_path):
    (tmp_path / "n").mkdir()
    return lambda keys=NO_KEYS, name="g": Ledger(store.open_board(tmp_path, "n", name, None), keys)


def enrol(ledger, *jobs):
    return ledger.change(lambda old: state.enrolled(old, [member(job, job.name) for job in jobs]))


def test_no_change_is_lost_among_many_and_old_states_go(ledger):
    jobs = [Job("n", str(number)) for number in range(40)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda job: enrol(ledger(), job), jobs))
    assert {each.job for each in ledger().read().members} == {*jobs}
    assert len(ledger().board.names()) <= 16


def test_a_writer_that_is_far_behind_does_not_take_its_state_for_the_latest(ledger):
    def slowly(old):
        for number in range(20 * (not old.misses)):
            ledger().change(lambda it: replace(it, misses=number + 1))  # noqa: B023
        return state.enrolled(old, [member(A, "a")])

    assert ledger().change(slowly).misses == 20 and ledger().read().has("a")


def test_a_step_is_over_once_all_have_posted(ledger):
    enrol(ledger(), A, B)
    group = ledger().change(lambda old: state.called(old, "1", is_timed=True))
    assert ledger().meet(group, Post(group.members[0]), 0.1) == group and ledger().absent(group) == [B]
    after = ledger().meet(group, Post(group.members[1], leaves=True), 0)
    assert (after.step, after.pauses) == (GroupStep.PREPARING, True) and ledger().meet(
        group, None, 0
    ) == after


def test_with_a_key_nothing_is_shown_and_nothing_else_is_believed(ledger, tmp_path):
    enrol(ledger(KEYS), Job("n", "secret"))
    home = tmp_path / "n/.groups"
    assert b"secret" not in (home / "g/state-1").read_bytes()
    shutil.copytree(home / "g", home / "other")
    with pytest.raises(StorageError, match="not written there"):
        ledger(KEYS, "other").read()
    enrol(ledger(name="clear"), A)
    with pytest.raises(EncryptionError):
        ledger(KEYS, "clear").read()


@pytest.mark.parametrize(("raw", "said"), [(b"{", "is damaged"), (b'{"version": 2}', "Upgrade")])
def test_a_state_that_cannot_be_read_is_never_taken_for_none(ledger, raw, said):
    ledger().board.create("state-1", raw)
    with pytest.raises(StorageError, match=said):
        enrol(ledger(), A)
