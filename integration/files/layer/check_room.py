"""Winding a volume back costs what differs, and needs no room on the node for it."""

import itertools
import os
import random
import subprocess

import pytest
from check_faults import killed_at
from rig import INNER, NAME, assert_same, fill, sh, snapshot

from tardis.errors import LayerError
from tardis.layer import archive, newer
from tardis.layer.inner import settle
from tardis.layer.rollback import recover

MIB = 1 << 20


@pytest.fixture
def volume(rig):
    rig.will_settle, rig.undo_dir = True, rig.small_disk("256k") / "undo"
    return rig.small_disk("64m")


def kept(rig, volume):
    """What the store would get, by archive and name."""
    found = {}
    for each in newer.of(volume, NAME, rig.undo_dir):
        with each.opened() as (tree, changes):
            archive.pack(tree, changes, packed := rig.directory(), "it")
        subprocess.run(["tar", "-xf", packed / "it.tar.zst"], cwd=(out := rig.directory()), check=True)
        found[each.name] = {str(p.relative_to(out)): p.read_bytes() for p in out.rglob("*") if p.is_file()}
    return found


def test_newer_data_that_nearly_fills_the_volume_goes_and_comes_back(rig, volume):
    sh(volume, "head -c 2M /dev/urandom >log; echo 1 >state")
    rig.save(volume)
    saved = snapshot(volume)
    sh(volume, "mkdir out; head -c 25M /dev/urandom >out/new; head -c 25M /dev/urandom >>log; echo 2 >state")
    before, log, new = snapshot(volume), (volume / "log").read_bytes(), (volume / "out/new").read_bytes()
    rig.apply(volume, exact=True)
    assert_same(volume, saved, but=INNER)
    found = kept(rig, volume)
    assert found[NAME] == {"out/new": new, "state": b"2\n"}
    parts = sorted(found[f"{NAME}.parts"].items(), key=lambda part: int(part[0].removeprefix("log@")))
    assert b"".join(data for _, data in parts) == log[2 * MIB :]
    rig.undo(volume)
    assert_same(volume, before)


def test_a_large_file_costs_only_what_has_changed_in_it(rig, volume):
    sh(volume, "head -c 40M /dev/urandom >large; head -c 9M /dev/urandom >same")
    rig.save(volume)
    saved = snapshot(volume)
    with (volume / "large").open("r+b", buffering=0) as file:
        os.pwrite(file.fileno(), b"changed", 5 * MIB)
        os.pwrite(file.fileno(), b"x" * 100, 40 * MIB)
        rig.apply(volume, exact=True)
        sizes = {name: {key: len(data) for key, data in it.items()} for name, it in kept(rig, volume).items()}
        assert sizes == {f"{NAME}.parts": {f"large@{5 * MIB}": 64 << 10, f"large@{40 * MIB}": 100}}
        settle(volume)
        assert_same(volume, saved)
        assert os.path.samestat(os.fstat(file.fileno()), (volume / "large").stat())


def test_a_full_volume_borrows_room_on_the_node_and_the_error_names_both_when_neither_has_any(rig, volume):
    sh(volume, "head -c 40M /dev/urandom >first")
    rig.save(volume)
    saved = snapshot(volume)
    sh(volume, "rm first; head -c 40M /dev/urandom >second")
    before = snapshot(volume)
    with pytest.raises(LayerError) as caught:
        rig.apply(volume, exact=True)
    assert f"files in {volume}: No space left" in str(caught.value)
    assert f"cannot write to {rig.undo_dir}: No space left" in str(caught.value)
    rig.undo(volume)
    assert_same(volume, before)

    rig.undo_dir = rig.directory() / "undo"
    fill(volume)
    rig.apply(volume, exact=True)
    assert_same(volume, saved)


def test_a_little_newer_data_needs_no_room_on_the_node_either(rig, volume):
    rig.save(volume)
    saved = snapshot(volume)
    sh(volume, "head -c 1M /dev/urandom >new")
    rig.apply(volume, exact=True)
    settle(volume)
    assert_same(volume, saved)


@pytest.mark.parametrize("victim", ["apply", "undo"])
def test_another_node_finishes_the_rollback_after_a_kill_at_any_step(rig, volume, victim, monkeypatch):
    for name, value in {"apply.NODES_SHARE": -1, "aside._SMALL": 1000, "aside._STEP": 4096}.items():
        monkeypatch.setattr(f"tardis.layer.{name}", value)
    sh(volume, "for name in grown shrunk changed small gone; do head -c 9000 /dev/urandom >$name; done")
    rig.save(volume)
    sh(volume, "head -c 9000 /dev/urandom >>grown; truncate -s 5000 shrunk; echo x 1<>changed; echo x >small")
    sh(volume, "rm gone; mkdir -p new/sub; echo new >new/sub/file; ln new/sub/file twin; ln -s new link")
    before = snapshot(volume)
    for step in itertools.count():
        if victim == "undo":
            rig.apply(volume, exact=True)
        work = {"apply": lambda: rig.apply(volume, exact=True), "undo": lambda: rig.undo(volume)}
        killed = killed_at(step, work[victim])
        if not killed and victim == "apply":  # As the kubelet does for an fsGroup.
            sh(volume, "chgrp 2000 .tardis-undo; chmod g+rwxs .tardis-undo")
        recover(volume)
        os.utime(volume, ns=(0, before["."]["mtime"]))
        assert_same(volume, before)
        if not killed:
            break
    assert step > 20


@pytest.mark.parametrize("seed", range(25))
def test_files_with_holes_are_mended_in_place_whatever_has_changed(rig, either_way, seed, monkeypatch):
    monkeypatch.setattr("tardis.layer.aside._SMALL", 5000)
    monkeypatch.setattr("tardis.layer.aside._STEP", 50_000)
    chance, source, target = random.Random(seed), rig.small_disk("16m"), rig.small_disk("16m")
    rig.undo_dir = rig.small_disk("16m") / "undo"
    for name in "abcd":
        shared = chance.randbytes(chance.choice([0, 10, 200_000]))
        for tree in source, target:
            with (tree / name).open("wb", buffering=0) as file:
                file.write(shared)
                for _ in range(chance.randrange(3)):
                    os.pwrite(
                        file.fileno(), chance.randbytes(chance.randrange(9000)), chance.randrange(400_000)
                    )
                if chance.random() < 0.4:
                    file.truncate(chance.randrange(400_000))
    inodes = [(target / name).stat().st_ino for name in "abcd"]
    rig.round_trip(source, target, exact=True)
    assert [(target / name).stat().st_ino for name in "abcd"] == inodes


def test_a_directory_of_the_jobs_with_our_name_is_not_taken_for_ours(rig, volume):
    sh(volume, "mkdir -m 700 .tardis-undo; echo mine >.tardis-undo/file; chown -R 1000 .tardis-undo")
    before = snapshot(volume)
    recover(volume)
    settle(volume)
    assert (volume / ".tardis-undo/file").read_text() == "mine\n" and snapshot(volume).keys() == before.keys()
