"""A dump stands still at each of its gates until it is told to go on. A script plays runc and CRIU."""

import contextlib
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

from tardis.carry.departure import Departure
from tardis.carry.situation import Saving
from tardis.criu import explain, steering
from tardis.errors import CheckpointError
from tardis.lifecycle.save.dump import Dump
from tardis.lifecycle.save.request import Request
from tardis.lifecycle.save.savers import Sink
from tardis.lifecycle.save.subject import Subject
from tardis.linux.process import Deadline, Process, wait_until
from tardis.node.record import Trigger
from tardis.runc import argv
from tardis.runc.call import Runc
from tests import stored

RUNC = """#!/bin/sh
cd {images}
CRTOOLS_SCRIPT_ACTION=pre-dump {gate} || exit 1
{dumping}
CRTOOLS_SCRIPT_ACTION=post-dump {gate} || exit 1
touch job-ended
"""


@pytest.fixture
def start(tmp_path, node_settings):
    """Returns a dump that waits at its first gate, with its departure, its images and its gate."""

    def start(dumping):
        sink, script = Sink(tmp_path / "images"), Path(steering.__file__).with_name("action.sh")
        (runc := tmp_path / "runc").write_text(RUNC.format(images=sink.images, gate=script, dumping=dumping))
        runc.chmod(0o700)
        record = replace(stored.record(tmp_path), runc=Runc(runc, ()))
        node_settings.state.directory(record.container).mkdir(parents=True)
        running, bundle = SimpleNamespace(criu_config=None, init=Process.current()), SimpleNamespace(spec={})
        asked = Request(Trigger.MANUAL, 60), Deadline(60)
        job = Subject(
            record, *asked, node_settings, running, bundle, argv.parse(["checkpoint", "tc"]), tmp_path
        )
        gate = held.enter_context(steering.gate(tmp_path, "pre-dump", "post-dump"))
        where = sink.images, tmp_path
        saving = Saving(
            record, bundle, node_settings, running, Trigger.MANUAL, job.deadline, *where, False, False
        )
        criu, carried = Dump(job, sink, gate, [], {}), Departure(saving, job.late)
        criu.await_gate(carried)
        return criu, carried, sink.images, gate

    with contextlib.ExitStack() as held:
        yield start


@pytest.mark.parametrize("is_finished", [True, False])
def test_the_job_ends_only_if_the_dump_is_finished(start, is_finished):
    criu, carried, images, gate = start("touch pages-1.img")
    assert not any(images.iterdir())
    criu.seize(carried)
    criu.await_gate(carried)
    criu.check_memory()
    criu.finish(carried, images) if is_finished else gate.close()
    assert wait_until(lambda: not criu.runc.alive(), 30)
    assert (images / "job-ended").exists() == is_finished


@pytest.mark.parametrize("dumping", ["touch files.img", "touch pages-1.img; ln -s elsewhere parent"])
def test_a_dump_without_all_of_the_memory_is_refused(start, dumping):
    criu, carried, _, _ = start(dumping)
    criu.seize(carried)
    criu.await_gate(carried)
    with pytest.raises(CheckpointError, match="did not write all of the job's memory"):
        criu.check_memory()


def test_a_runc_that_fails_is_quoted(start, monkeypatch):
    monkeypatch.setattr(explain, "node_fault", lambda *_, **__: None)
    criu, carried, _, _ = start("echo it went wrong; exit 1")
    with pytest.raises(CheckpointError) as raised:
        criu.seize(carried)
    assert (raised.value.message, raised.value.reason) == ("it went wrong", "runc_failed")
