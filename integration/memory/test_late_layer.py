"""A writable layer is unpacked while its end is still being fetched."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from integration.memory.scene import start
from integration.scenes import checkpoint, events, patched, reasons
from integration.testbed.node import wait_for

FILES = """
    import zlib
    os.mkdir('/data')
    for n in range(48): Path(f'/data/{n:02}').write_bytes(os.urandom(1 << 20))
    def sums(): return [zlib.crc32(path.read_bytes()) for path in sorted(Path('/data').iterdir())]
    Path('/data/40').write_bytes(bytes(1 << 19) + os.urandom(1 << 19))
"""
# Some frames in the second half of the layer wait while /run/hold is there. With /run/fail they are bad.
LATE = """
    def fetch(read, blobs, fetch=fetch, **_):
        import time
        raw = bytearray(fetch(read, blobs))
        if 24 < read[0][0] < 40:
            while os.path.exists('/run/hold'): time.sleep(0.05)
            raw[0] ^= os.path.exists('/run/fail')
        return memoryview(raw)
"""


@pytest.mark.parametrize("is_damaged", [False, True])
def test_files_go_in_as_they_come_and_none_before_it_is_verified(a, b, name, is_damaged):
    (job := start(a, name)).do(FILES)
    a.node.run("tardis", "checkpoint", "--leave-running", name)
    job.do("Path('/data/03').write_bytes(os.urandom(1 << 20))")
    before = job.ask("token, sums()")
    checkpoint(a, name)
    data = b.node.path(f"/run/containerd/io.containerd.runtime.v2.task/default/{name}/rootfs/data")
    b.node.sh("touch /run/hold" + " /run/fail" * is_damaged)
    with patched(b.node, "tardis.checkpoint.packs.unpacking", LATE), ThreadPoolExecutor() as pool:
        starting = pool.submit(start, b, name)
        wait_for(lambda: len([*data.glob("*")]) > 10, "the first files", 20)
        assert "restore.files_in" not in events(b.node, name)
        b.node.run("rm", "/run/hold")
        job = starting.result()
    if is_damaged:
        assert reasons(b.node, name, "restore.failed") == ["damaged"] and not data.exists()
    else:
        assert job.ask("token, sums()") == before
