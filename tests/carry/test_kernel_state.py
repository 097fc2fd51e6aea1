"""The parts of carrying the kernel's state that need no engine."""

import ctypes
import os
import struct

import pytest

from tardis.carry.files import watches
from tardis.carry.process import process_tree, scheduling, semaphores
from tardis.linux import libc


@pytest.mark.parametrize("count", [0, 1, 2, 7])
@pytest.mark.parametrize("flag", [0, os.EFD_SEMAPHORE])
def test_a_semaphore_is_told_by_a_read_that_leaves_its_count_as_it_was(flag, count):
    with open(os.eventfd(count, flag | os.EFD_NONBLOCK), "rb", buffering=0) as file:
        assert semaphores.counts_down_by_one(file.fileno(), count) == bool(flag)
        assert sum(struct.unpack("Q", each)[0] for each in iter(lambda: file.read(8), None)) == count


def test_an_overflow_is_all_that_is_left_in_the_queue(tmp_path):
    (watched := tmp_path / "watched").mkdir()
    with open(ctypes.CDLL(None).inotify_init1(os.O_NONBLOCK), "rb", buffering=0) as file:
        libc.watch_with_inotify(file.fileno(), str(watched), 0x100)
        (watched / "before").touch()
        for _ in range(2):
            watches.overflow(file.fileno(), tmp_path / "spare")
        assert file.read(4096) == struct.pack("iIII", -1, 0x4000, 0, 0)
        (tmp_path / "spare").read_bytes(), (watched / "after").touch()
        assert file.read(4096)[16:].rstrip(b"\0") == b"after"


@pytest.mark.parametrize(
    ("used", "before", "now", "expected"),
    [
        ({1, 3}, range(4), range(8), {1: 1, 3: 3}),
        ({4, 6}, range(4, 8), range(10, 14), {4: 10, 6: 12}),
        ({4, 5}, range(4, 8), range(5, 9), {4: 5, 5: 6}),
        ({0, 1, 2}, range(4), range(2), {0: 0, 1: 1, 2: 0}),
    ],
    ids=["all there", "other cpus", "overlapping", "fewer"],
)
def test_pinned_workers_get_cpus_of_the_new_container(used, before, now, expected):
    assert scheduling.stand_ins(used, before, now) == expected


@pytest.mark.parametrize(
    ("tree", "is_restored"),
    [
        ({2: (1, 1), 3: (2, 1)}, True),
        ({3: (1, 9)}, True),
        ({2: (1, 2), 3: (2, 1)}, True),
        ({2: (1, 9), 4: (2, 4), 3: (4, 9)}, True),
        ({2: (1, 1), 3: (2, 9)}, False),
        ({2: (1, 2), 3: (2, 9)}, False),
        ({2: (1, 1), 9: (2, 9), 3: (2, 9)}, False),
    ],
    ids=["plain", "adopted by init", "born before setsid", "both", "adopted", "by a leader", "leader lives"],
)
def test_which_sessions_criu_can_make_again(tree, is_restored):
    """Each pid has its parent and its session, and the question is about pid 3."""
    rows = ({1: (0, 1)} | tree).items()
    kin = {pid: process_tree._Kin(parent, pid == session, session) for pid, (parent, session) in rows}
    assert process_tree._gets_its_session_back(3, kin, 1) == is_restored
