"""What a restore, and its rollback, do to a saved volume that others use too."""

import json
import os
import shutil
from dataclasses import replace
from types import SimpleNamespace

import pytest
import xxhash

from tardis import store as stores
from tardis.bundle import binds, config
from tardis.carry.files import container_files
from tardis.carry.files.plan import LayerMode, Plan, write_plan
from tardis.carry.files.saved_mounts import SavedMounts
from tardis.errors import ClaimError
from tardis.layer import archive
from tardis.lifecycle.create import fresh_files
from tardis.linux.process import Process, boot_id
from tardis.store.model import Location
from tests import stored


class Scene:
    def __init__(self, root, named):
        self.root, self.undo, self.named = root, root / "state/undo/a", named
        self.store = stores.open_job(root / "store", stored.JOB, 30)
        self.store.prepare()
        self.lease = self.take_over("a")
        self.volume = self.new_pod("old")

    def take_over(self, run):
        return self.store.acquire(stored.holder(run), lambda _: False, 0, 0)[0]

    def new_pod(self, uid):
        (volume := self.root / f"pods/{uid}/volumes/kubernetes.io~empty-dir/v").mkdir(parents=True)
        mount = {"destination": "/v", "source": str(volume), "type": "bind"}
        spec = {"mounts": [mount], "process": {"env": [f"TARDIS_SAVE_MOUNTS={self.named}"]}}
        (self.root / "config.json").write_text(json.dumps(spec))
        return volume

    def save(self, created):
        (images := self.root / "images").mkdir()
        record = replace(stored.record(self.root), created=created)
        known = {
            "record": record,
            "survey": SimpleNamespace(pids=[os.getpid()], descriptors=[]),
            "leaves_running": True,
        }
        known["archive"] = lambda tree, name: archive.save(tree, images, name)
        bundle, part = config.read(self.root), SavedMounts()
        part.note(saving := SimpleNamespace(binds=binds.of(bundle), images=images, **known))
        for name, tree in part.trees(bundle, saving.binds).items():
            part.save(saving, name, tree)
        owner = Process.current()
        write_plan(
            self.undo, Plan(self.root, images, owner, LayerMode.MERGE, None, None, None, {}, self.lease.id)
        )


def write(volume, **texts):
    for name, text in texts.items():
        (volume / name).write_text(text)


def read(volume):
    return {path.name: path.read_text() if path.is_file() else "no file" for path in volume.iterdir()}


def test_an_empty_dir_that_nobody_else_has_is_wound_back_in_place_and_rolled_back(tmp_path, node_settings):
    write((it := Scene(tmp_path, "")).volume, settings="old", only_old="old", log="1 2 3")
    it.save(0)
    write(volume := it.new_pod("new"), settings="new", log="", only_new="new")
    with (volume / "log").open() as log:
        before = read(volume)
        container_files.put_in(it.undo)
        assert read(volume) == {"settings": "old", "only_old": "old", "log": "1 2 3"}
        assert log.read() == "1 2 3"
        container_files.roll_back(it.undo)
        assert read(volume) == before and os.fstat(log.fileno()).st_nlink == 1


def test_a_fresh_start_finishes_the_rollback_that_another_node_left(tmp_path, node_settings, monkeypatch):
    monkeypatch.setattr("tardis.layer.apply.NODES_SHARE", 0)
    write((it := Scene(tmp_path, "/v")).volume, results="1")
    it.save(0)
    write(it.volume, results="12", later="2")
    container_files.put_in(it.undo)
    assert (it.volume / "results").read_text() == "1"
    shutil.rmtree(it.undo)
    fresh_files.prepare(stored.record(tmp_path), config.read(tmp_path), node_settings)
    assert read(it.volume) == {"results": "12", "later": "2"}


def test_a_fresh_run_gets_no_work_directory_that_a_crash_left(tmp_path, node_settings, logged, monkeypatch):
    monkeypatch.setattr("tardis.storage.directories.make_trusted", lambda _: None)
    monkeypatch.setattr(os, "chown", lambda *_, **__: None)
    write(work := Scene(tmp_path, "none").volume, results="stale")
    record = stored.record(tmp_path)
    options = replace(record.options, workdir_container_path="/work")
    record = replace(
        record, options=options, storage=replace(record.storage, store=Location("s3://bucket"), work=work)
    )
    fresh_files.prepare(record, config.read(tmp_path), node_settings)
    [kept] = (node_settings.state_dir / "failures").iterdir()
    assert (read(work), read(kept)) == ({}, {"results": "stale"})
    assert [str(kept) in line["message"] for line in logged() if line["event"] == "workdir.stale"] == [True]


@pytest.mark.parametrize("moment", ["before", "after"])
def test_without_the_claim_a_volume_is_not_changed(tmp_path, logged, moment):
    write((it := Scene(tmp_path, "/v")).volume, results="1")
    it.save(0)
    write(it.volume, results="12", later="2")
    if moment == "after":
        container_files.put_in(it.undo)
        assert read(it.volume) == {"results": "1"}
    it.take_over("b")
    write(it.volume, results="b's")
    theirs = read(it.volume)
    if moment == "before":
        with pytest.raises(ClaimError):
            container_files.put_in(it.undo)
    container_files.roll_back(it.undo)
    assert read(it.volume) == theirs
    if moment == "after":
        [kept] = [line["path"] for line in logged() if line["event"] == "restore.tails_kept"]
        assert any(name.endswith(".tar.zst") for name in os.listdir(kept))


def test_the_stamps_of_the_first_release_vouch_for_no_file(tmp_path, node_settings):
    write((it := Scene(tmp_path, "")).volume, counter="2")
    it.save(0)
    write(it.volume, counter="7")
    found = (it.volume / "counter").stat()
    times = f"{found.st_ino} {found.st_size} {found.st_mtime_ns} {found.st_ctime_ns} {boot_id()}"
    [stamps] = tmp_path.glob("images/*.stamps")
    stamps.write_bytes(xxhash.xxh3_128_digest(f"./counter\0{times}".encode()))
    container_files.put_in(it.undo)
    assert read(it.volume) == {"counter": "2"}
