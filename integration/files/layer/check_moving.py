"""Names that change during a save: CRIU works in the layer, and a pod's other containers in /dev/shm."""

import errno
import itertools
import os

import pytest
from rig import assert_same, root_of, sh, snapshot

from tardis.errors import LayerError

STEADY = "mkdir -p steady/sub; echo kept >steady/sub/file; ln steady/sub/file twin"
MOVING = "mkdir -p moving/sub; echo data >moving/sub/file; echo data >moving/file; mkfifo moving/fifo"
CHANGES = {
    "removed": "rm -r moving",
    "made again": "rm -r moving; mkdir -p moving/sub; echo other >moving/sub/file",
    "directory to file": "rm -r moving; touch moving",
    "directory to link": "rm -r moving; ln -s steady moving",
    "file to directory": "rm moving/file; mkdir moving/file",
    "file to link": "ln -sf ../twin moving/file",
    "cut short": "printf d >moving/file",
}
READS = "open", "lstat", "fstat", "scandir", "pread"


def saved_with_a_change(rig, source, step, script):
    """Save, and run `script` before that many reads. False if the save ended first."""
    count = itertools.count()

    def interrupted(call):
        def counted(*arguments, **options):
            if next(count) == step:
                sh(source, script)
            return call(*arguments, **options)

        return counted

    with pytest.MonkeyPatch.context() as patch:
        for name in READS:
            patch.setattr(os, name, interrupted(getattr(os, name)))
        rig.save(source)
    return next(count) > step


def steady(tree):
    return {path: fact for path, fact in snapshot(tree).items() if path.startswith(("./steady", "./twin"))}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("kind", ["layer", "shm"])
def test_a_change_at_any_step_costs_no_other_name(rig, kind, change):
    disk = rig.small_disk("64m")
    rig.store, rig.undo_dir = disk, disk / "undo"
    source, target = (rig.container(disk) if kind == "layer" else rig.small_disk("1m") for _ in range(2))
    sh(source, STEADY)
    for step in itertools.count():
        sh(source, f"rm -rf moving; {MOVING}")
        if not saved_with_a_change(rig, source, step, CHANGES[change]):
            break
        rig.apply(target)
        assert steady(target) == steady(source), f"at step {step}"
        if (file := root_of(target) / "moving/file").is_file() and not file.is_symlink():
            assert file.read_text() in ("data\n", "d"), f"at step {step}"
        rig.undo(target)
    assert step > 20


@pytest.mark.parametrize("make", ["head -c 3M /dev/urandom >file", "echo data >file; truncate -s 64K file"])
def test_a_large_or_sparse_file_that_is_cut_short_fails_the_save(rig, monkeypatch, make):
    sh(source := rig.container(), make)
    real = os.pread

    def cut_first(*arguments):
        os.truncate(root_of(source) / "file", 1)
        return real(*arguments)

    monkeypatch.setattr(os, "pread", cut_first)
    with pytest.raises(LayerError, match="shrank while it was read"):
        rig.save(source)


@pytest.mark.parametrize("code", [errno.EIO, errno.ENXIO, errno.ELOOP, errno.EACCES])
@pytest.mark.parametrize("name", [b"file", b"sub"])
def test_a_name_that_is_there_and_cannot_be_read_fails_the_save(rig, monkeypatch, name, code):
    sh(source := rig.container(), STEADY)
    real = os.open

    def failing(path, *arguments, **options):
        if path == name:
            raise OSError(code, os.strerror(code))
        return real(path, *arguments, **options)

    monkeypatch.setattr(os, "open", failing)
    with pytest.raises(LayerError, match=os.strerror(code)):
        rig.save(source)


@pytest.mark.parametrize("scratch", ["tmp/cr-tmpfs.U55MAZ", "cr-tmpfs.U55MAZ"])
def test_crius_own_directory_is_left_out_and_a_jobs_is_kept(rig, scratch):
    source, target = rig.container(), rig.container()
    sh(source, "mkdir -p tmp/cr-tmpfs.in0use/sub tmp/cr-tmpfs.x other/cr-tmpfs.U55MAZ")
    sh(source, f"mkdir {scratch}")
    expected = snapshot(source)
    del expected[f"./{scratch}"]
    rig.save(source)
    rig.apply(target)
    assert_same(target, expected)
