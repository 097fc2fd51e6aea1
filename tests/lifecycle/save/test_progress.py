"""How far a dump has got shows to other processes, also when its memory never touches the node's disk."""

import contextlib
import socket

from tardis.lifecycle.save import commit, progress
from tardis.lifecycle.save.request import Request
from tardis.linux.process import Process
from tardis.node import scratch, transitions
from tardis.node.record import Operation, OperationKind, Trigger
from tests.simulation import Simulation


def test_memory_that_is_sent_is_counted_and_leaves_no_file_of_pages(tmp_path, monkeypatch):
    job = Simulation(tmp_path, monkeypatch)
    job.fill(1, 2100)
    record, node = job.record, job.settings
    node.state.add(record)
    to, request = commit.begin(record, node), Request(Trigger.INTERVAL, 60, leave_running=True)
    with contextlib.closing(commit.saver(to, record, request, scratch.make(record, node), node)) as saver:
        dumping = Operation(OperationKind.CHECKPOINT, Process.current(), images=saver.images)
        node.state.apply(record, transitions.operating, dumping)
        with saver.starting_criu() as (_, [theirs]):
            assert not saver.has_received_memory() and progress.dumped(record, node.state) == 0
            job._send(socket.fromfd(theirs, socket.AF_UNIX, socket.SOCK_STREAM), saver)
        assert saver.has_received_memory() and progress.dumped(record, node.state) == 2100 * 4096
        assert [path.name for path in saver.images.iterdir()] == ["pagemap-1.img"]
