"""A kill or a full disk at any point of apply or undo: the next undo gives the original."""

import gc
import itertools
import os
import signal
import sys

import pytest
from rig import INNER, assert_same, fill, sh, snapshot

from tardis.errors import LayerError
from tardis.layer.failure import UnreadableError

SAVED = """
echo new >file; rm keep; rm -r dir; mkdir dir; echo new >dir/new; ln dir/new twin
ln -s file door; chmod 700 other; chown 1 other/c
"""
USED = "echo mine >file; echo mine >dir/mine; ln dir/mine mine; rm -r etc"
CHANGES = "open mkdir unlink rmdir link symlink pwrite chown chmod utime replace rename ftruncate"


def killed_at(step, work):
    """Run `work` in a process that gets SIGKILL after that many changes to files. False if it ended first."""
    if pid := os.fork():
        code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        assert code in (0, -signal.SIGKILL)
        return bool(code)
    # A compressor of the parent's that is collected here would wait for ever for its threads.
    gc.freeze()
    count = itertools.count()

    def fatal(call):
        def counted(*arguments, **options):
            result = call(*arguments, **options)
            if (call.__name__ != "open" or arguments[1] & os.O_CREAT) and next(count) == step:
                os.kill(os.getpid(), signal.SIGKILL)
            return result

        return counted

    try:
        for name in CHANGES.split():
            setattr(os, name, fatal(getattr(os, name)))
        work()
    except BaseException:
        sys.excepthook(*sys.exc_info())
        os._exit(1)
    os._exit(0)


def used(rig, disk):
    """On a disk of its own, as is the undo directory: an exact undo syncs the whole file system."""
    rig.undo_dir = rig.small_disk("8m") / "undo"
    target = rig.container(disk)
    sh(target, USED)
    return target, snapshot(target)


@pytest.fixture
def saved(rig):
    source = rig.container()
    sh(source, SAVED)
    rig.save(source)
    return source


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("victim", ["apply", "undo"])
def test_a_kill_at_every_step(rig, either_way, saved, victim, exact):
    disk = rig.small_disk("64m")
    for step in itertools.count():
        target, original = used(rig, disk)
        if victim == "undo":
            rig.apply(target, exact)
        work = {"apply": lambda: rig.apply(target, exact), "undo": lambda: rig.undo(target)}  # noqa: B023
        killed = killed_at(step, work[victim])
        if step % 2 and not list(rig.undo_dir.glob("*.applied")):  # The next call may be another restore.
            rig.apply(target, exact=True)
            assert_same(target, snapshot(saved), but=INNER)
        rig.undo(target)
        if rig.will_settle:  # Its own directory comes or goes just before the root gets its time back.
            os.utime(target.root, ns=(0, original["."]["mtime"]))
        assert_same(target, original)
        if not killed:
            break
    assert step > 15


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("room", [0, 1, 2, 50])
def test_the_layers_disk_fills_during_apply(rig, saved, room, exact):
    sh(saved, "head -c 1M /dev/urandom >large")
    rig.save(saved)
    target, original = used(rig, disk := rig.small_disk("2m"))
    os.truncate(filler := fill(disk), filler.stat().st_size - room * 4096)
    with pytest.raises(LayerError, match="No space left") as caught:
        rig.apply(target, exact)
    assert caught.value.reason == "disk_full"
    try:
        rig.undo(target)
    except LayerError as error:  # Files of the image come back as copies, which need room.
        assert room < 50 and error.reason == "disk_full"
        filler.unlink()
        rig.undo(target)
    assert_same(target, original)


def test_an_undo_that_finds_the_disk_full_can_be_repeated(rig, saved):
    target, _ = used(rig, disk := rig.small_disk("2m"))
    sh(target, "head -c 1M /dev/urandom >keep")
    original = snapshot(target)
    rig.apply(target)
    filler = fill(disk)
    with pytest.raises(LayerError, match=r"cannot roll back .* No space left"):
        rig.undo(target)
    filler.unlink()
    rig.undo(target)
    assert_same(target, original)


def test_nothing_is_changed_without_room_for_the_undo(rig, saved):
    target, original = used(rig, None)
    fill(rig.undo_dir.parent)
    with pytest.raises(LayerError, match="No space left"):
        rig.apply(target)
    assert_same(target, original)


def test_undo_needs_no_room_in_its_own_directory(rig, saved):
    target, original = used(rig, None)
    rig.apply(target)
    fill(rig.undo_dir.parent)
    rig.undo(target)
    assert_same(target, original)


def test_a_save_to_a_full_store_leaves_no_file(rig, saved):
    sh(saved, "head -c 1M /dev/urandom >large")
    rig.store = rig.small_disk("512k")
    with pytest.raises(LayerError, match=f"cannot write to {rig.store}: No space left") as caught:
        rig.save(saved)
    assert not isinstance(caught.value, UnreadableError)
    assert os.listdir(rig.store) == []
