"""Which format a checkpoint gets, and what its commit does to the draft and to the checkpoint before."""

import contextlib
from dataclasses import replace

import pytest

from tardis.checkpoint import manifest
from tardis.lifecycle.save import commit
from tardis.lifecycle.save.request import Request
from tardis.lifecycle.save.subject import Subject
from tardis.linux.process import Deadline
from tardis.node.record import Trigger
from tardis.store.model import ClaimPhase
from tests import stored
from tests.simulation import LATE, Simulation, key_file


@pytest.mark.parametrize(
    ("trigger", "shared", "has_key", "expected"),
    [
        (Trigger.STOP, False, False, 1),
        (Trigger.INTERVAL, False, False, 2),
        (Trigger.STOP, True, False, 2),
        (Trigger.STOP, False, True, 2),
    ],
)
@pytest.mark.parametrize("compression", ["auto", "always"])
def test_the_format(tmp_path, monkeypatch, trigger, shared, has_key, expected, compression):
    key = key_file(tmp_path / "key") if has_key else None
    job = Simulation(tmp_path, monkeypatch, compression=compression, encryption_key_file=key)
    job.record = replace(job.record, shared=shared)
    job.fill(1, 8)
    assert job.checkpoint(trigger).format == expected and job.restores(job.entries()[0])


def test_a_stored_draft_counts_only_after_its_commit_and_takes_its_images_along(tmp_path, monkeypatch):
    job = Simulation(tmp_path, monkeypatch, compression="auto")
    record, node = replace(job.record, shared=False), job.settings
    to = commit.begin(record, node)
    subject = Subject(record, Request(Trigger.STOP, 60), None, node, None, None, None, tmp_path)
    with contextlib.closing(commit.saver(to, subject)) as saver:
        saver.start_storing()
        (saver.images / "pages-1.img").write_bytes(b"memory")
        taken = saver.finish(manifest.of_files(stored.JOB, record.run), Deadline(60), LATE)
    head = job.store.head()
    assert (list(taken.files), head.current) == (["pages-1.img"], None)
    assert head.claim.phase == ClaimPhase.CHECKPOINTING
    entry, images = commit.commit(to, taken, saver.images, record, node)
    assert job.entries() == [entry] and (images / "pages-1.img").read_bytes() == b"memory"
    assert not saver.images.exists()


@pytest.mark.parametrize(
    ("keep", "trigger", "left"), [(None, "stop", 1), (None, "interval", 2), (3, "stop", 3)]
)
def test_how_many_are_kept(tmp_path, monkeypatch, keep, trigger, left):
    job = Simulation(tmp_path, monkeypatch, keep_checkpoints=keep)
    job.record = replace(job.record, shared=False)
    for _ in range(4):
        job.checkpoint(Trigger(trigger))
    assert len(job.entries()) == left
