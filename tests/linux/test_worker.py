"""Work in a child process."""

import os
import signal

import pytest

from tardis.errors import StorageError, TardisError
from tardis.linux import worker
from tardis.linux.process import wait_until
from tardis.store import deadline


def test_pulses_that_nobody_reads_do_not_block(tmp_path):
    def work():
        for _ in range(200_000):
            worker.pulse()
        (tmp_path / "done").touch()
        return b"x" * 200_000

    with worker.Worker(work) as working:
        assert wait_until((tmp_path / "done").exists, 30)
        assert working.result(30, TardisError("late")) == b"x" * 200_000


def test_a_worker_that_is_killed_counts_as_the_store_failing():
    with pytest.raises(StorageError) as raised:
        deadline.bounded("the store", 30, lambda: os.kill(os.getpid(), signal.SIGKILL))
    assert raised.value.reason == "killed"
