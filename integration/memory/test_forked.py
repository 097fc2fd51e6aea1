"""Pages that forked workers share are stored once, and stay shared."""

import json

import pytest

from integration.memory.scene import let_all_in, moved, start
from integration.scenes import checkpoint, reasons
from integration.testbed.node import wait_for

WORKERS = """
    import mmap, zlib
    def fork(count, depth=1):
        global workers
        workers = []
        for n in range(count):
            ask, answer = os.pipe(), os.pipe()
            if not os.fork():
                own, data[n * 4096] = os.urandom(1 << 20), 0
                known = zlib.crc32(data), zlib.crc32(own)
                fork(int(depth > 1), depth - 1)
                while os.read(ask[0], 1):
                    data.resize(len(data) + 4096); data.resize(len(data) - 4096)
                    is_whole = known == (zlib.crc32(data), zlib.crc32(own)) and all_whole()
                    os.write(answer[1], b'%d' % is_whole)
            workers.append((ask[1], answer[0]))
    def all_whole():
        return all(os.write(ask, b'?') and os.read(answer, 1) == b'1' for ask, answer in workers)
    def pss():
        texts = (path.read_text() for path in Path('/proc').glob('[0-9]*/smaps_rollup'))
        return sum(int(text.split('Pss_Anon:')[1].split()[0]) for text in texts) << 10
    data = mmap.mmap(-1, 64 << 20, mmap.MAP_PRIVATE)
    for _ in range(64): data.write(os.urandom(1 << 20))
"""
LIMIT = ["--memory-limit", str(200 << 20)]


@pytest.mark.parametrize("is_lazy", [True, False])
def test_workers_are_stored_once_and_fit_the_limit_that_they_fitted(a, b, name, is_lazy):
    b.node.configure(lazy_restore=is_lazy)
    # The parent then gives the area other bounds than its children have, and gets memory of its own.
    code = f"""{WORKERS}
    fork(4, depth=2)
    import ctypes
    address = ctypes.addressof(ctypes.c_char.from_buffer(data))
    assert not ctypes.CDLL(None).madvise(ctypes.c_long(address + (32 << 20)), 1 << 20, 16)
    own = os.urandom(48 << 20); known = zlib.crc32(own), zlib.crc32(data)
    assert all_whole()
    before = pss()
    """
    job = moved(a, b, name, code, hold=False, flags=LIMIT)
    assert a.node.log(name, "checkpoint.succeeded")[0]["bytes"] < 1.3 * job.ask("before")
    if is_lazy:
        let_all_in(b, name)
    assert job.ask("all_whole() and known == (zlib.crc32(own), zlib.crc32(data))")
    assert job.ask("pss() / before") < 1.1
    checkpoint(b, name)
    assert b.node.log(name, "checkpoint.succeeded")[0]["written"] < 16 << 20


@pytest.mark.parametrize("is_freed", [True, False])
def test_check_foretells_workers_that_share_what_their_parent_has_freed(a, name, is_freed):
    start(a, name, flags=LIMIT).do(f"{WORKERS}\n    fork(8); assert all_whole(); {is_freed} and data.close()")
    [said] = json.loads(a.node.run("tardis", "check", "--json", name, check=False).stdout)
    assert [each["kind"] for each in said["findings"]] == ["shared_pages"] * is_freed
    assert said["survives"] != is_freed


def test_workers_that_are_forked_during_the_fetch_get_their_pages(a, b, name):
    job = moved(a, b, name, WORKERS)
    job.do("fork(2)")
    let_all_in(b, name)
    assert job.ask("all_whole()")


def test_if_those_would_not_fit_the_job_is_restored_again_with_all_memory(a, b, name):
    job = moved(a, b, name, f"{WORKERS}\n    known = zlib.crc32(data)", flags=LIMIT)
    token = job.token()
    job.do("for _ in range(8): os.fork() or time.sleep(1000)")
    b.node.run("rm", "/run/hold")
    wait_for(lambda: reasons(b.node, name, "restore.fetch_failed") == ["memory_limit"], "the job to be ended")
    b.wait_stopped(name)
    b.remove(name)
    job = start(b, name, flags=LIMIT)
    assert job.token() == token
    job.do("fork(8)")
    assert job.ask("all_whole() and zlib.crc32(data) == known")
