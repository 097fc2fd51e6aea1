"""Records of containers."""

import errno
import os
from dataclasses import replace

import pytest

from tardis import files
from tardis.agent.roster import Roster
from tardis.lifecycle.teardown import retire
from tardis.node.record import Container
from tardis.node.state import State
from tests import stored

FLAGS = [
    "skip_start",
    "ended_by_checkpoint",
    "stop_requested",
    "fenced",
    "released",
    "detached",
    "shared",
]


def test_fifty_writers_lose_no_change(tmp_path):
    state = State(tmp_path / "state")
    records = [stored.record(tmp_path, f"c{number}") for number in range(8)]
    for record in records:
        assert state.add(record) is None
    go, start = os.pipe()
    children = []
    for record in records:
        for flag in FLAGS:
            if not (pid := os.fork()):
                code = 1
                try:
                    os.close(start)
                    os.read(go, 1)
                    for value in (True, False) * 3 + (True,):
                        assert getattr(state.apply(record, replace, **{flag: value}), flag) == value
                        assert getattr(state.load(record.container), flag) == value
                    code = 0
                finally:
                    os._exit(code)
            children.append(pid)
    os.close(start)
    os.close(go)
    assert [os.waitpid(pid, 0)[1] for pid in children] == [0] * 56
    assert sorted(state.records(), key=lambda each: each.container.id) == [
        replace(record, **dict.fromkeys(FLAGS, True)) for record in records
    ]


def test_an_earlier_container_of_the_same_id_cannot_change_or_remove_the_record(tmp_path):
    state, old = State(tmp_path / "state"), stored.record(tmp_path)
    state.add(new := replace(old, run="2"))
    assert state.add(old) == new
    state.apply(old, replace, exit_code=0)
    state.remove(old.container, old.run)
    assert state.load(new.container) == new


def test_two_roots_with_one_namespace_are_kept_apart(tmp_path):
    assert Container(tmp_path / "a/moby", "tc").key != Container(tmp_path / "b/moby", "tc").key


def test_a_release_that_comes_during_the_removal_finds_no_record_and_leaves_nothing(
    tmp_path, node_settings, monkeypatch
):
    state, record = State(node_settings.state_dir), stored.record(tmp_path)
    state.add(record)
    remove_tree, seen = files.remove_tree, []

    def overtaken(path):
        if path == state.directory(record.container):
            seen.append(state.load(record.container))
            raise OSError("Directory not empty")
        remove_tree(path)

    with monkeypatch.context() as patch:
        patch.setattr(files, "remove_tree", overtaken)
        state.remove(record.container, record.run)
    assert seen == [None]
    retire.release(record, node_settings, wait=1)
    assert state.record_files() == []


@pytest.mark.parametrize("fault", ["full", "damaged"])
def test_a_record_that_cannot_be_written_or_read_is_still_found(tmp_path, monkeypatch, fault):
    state, record = State(tmp_path / "state"), stored.record(tmp_path)
    state.add(record)
    watching, write_atomic = Roster(state), files.write_atomic
    watching.refresh()

    def on_a_full_disk(path, *arguments, **options):
        if path.is_relative_to(state.path):
            raise OSError(errno.ENOSPC, "No space left on device")
        write_atomic(path, *arguments, **options)

    if fault == "full":
        monkeypatch.setattr(files, "write_atomic", on_a_full_disk)
    changed = state.apply(record, replace, epoch=7)
    if fault == "damaged":
        (state.directory(record.container) / "record.json").write_text("")
    assert state.records() == state.records(record.job) == [changed]
    assert watching.refresh() == Roster(state).refresh() == [changed]
