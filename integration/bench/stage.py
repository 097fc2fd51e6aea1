"""The node that the benchmark runs on, its workloads, and its stopwatch."""

import contextlib
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from integration.testbed.containerd import Containerd
from integration.testbed.job import Job
from integration.testbed.node import Node, wait_for
from integration.testbed.podman import Podman

MIB = 1 << 20
GP3 = 125 * MIB
_QUIET = 0.3
# Timed on the node, so that entering it is not counted.
_TIMED = 'start=$EPOCHREALTIME; "$@"; code=$?; echo "$start $EPOCHREALTIME" >/run/stopwatch; exit $code'
_FILL = """
import random
words = [os.urandom(random.randint(2, 5)).hex() for _ in range(5000)]
def text(size):
    return ' '.join(random.choices(words, k=size // 5)).encode()[:size]
page = memoryview(text(16 << 20))
memory = [
    bytearray(os.urandom(1 << 20) if n % 2 else page[n // 2 % 16 << 20 :][: 1 << 20]) for n in range({memory})
]
for n in range({files}):
    os.makedirs(f'/data/{{n // 100}}', exist_ok=True)
    Path(f'/data/{{n // 100}}/{{n}}').write_bytes(page[n * 131 % (15 << 20) :][:2048])
with open('/large', 'wb') as file:
    for n in range({large}):
        file.write(memory[n])
del page, file
def change(share):
    for n in random.sample(range(len(memory) * 256), int(len(memory) * 256 * share)):
        memory[n >> 8][(n & 255) << 12 : (n & 255) + 1 << 12] = (os.urandom if n >> 8 & 1 else text)(4096)
    for n in random.sample(range({files}), int({files} * share)):
        Path(f'/data/{{n // 100}}/{{n}}').write_bytes(text(2048))
def digest():
    import zlib
    return [zlib.crc32(each) for each in memory], zlib.crc32(Path('/data/0/0').read_bytes())
"""
# The longest time between two ticks of a thread is how long the job was frozen.
TICK = """
import threading
def tick():
    global gap
    while True:
        before = time.monotonic(); time.sleep(0.005); gap = max(gap, time.monotonic() - before)
gap = 0
threading.Thread(target=tick, daemon=True).start()
"""


@dataclass(frozen=True)
class Workload:
    name: str
    memory: int
    files: int
    large: int

    def fill(self, job: Job) -> str:
        if self.memory:
            job.do(_FILL.format(**vars(self)), timeout=900)
        return job.token()

    def check(self, job: Job, token: str) -> None:
        found = job.ask("token, sum(len(names) for _, _, names in os.walk('/data'))", timeout=300)
        if found != (token, self.files):
            raise AssertionError(f"the job did not come back: it says {found}")


TINY = Workload("tiny", 0, 0, 0)
REFERENCE = Workload("reference", 512, 10_000, 128)
SPOT = Workload("spot", 4096, 10_000, 128)
LARGE = Workload("large", 5120, 100_000, 128)


class Stage:
    def __init__(self, node: Node) -> None:
        self.node = node
        self.containerd = Containerd(node).start()
        self.podman = Podman(node)
        for engine in self.containerd, self.podman:
            engine.load("python")

    @contextlib.contextmanager
    def configured(self, **settings: object) -> Iterator[None]:
        self.node.configure(**settings)
        yield
        self.node.configure()

    def timed(self, *argv: object, check: bool = True) -> float:
        self.node.run("bash", "-c", _TIMED, "timed", *argv, check=check, timeout=1800)
        self.started, end = map(float, self.node.path("/run/stopwatch").read_text().split())
        return end - self.started

    def since_start(self, job: Job) -> float:
        """Seconds from the start of what was last timed until the job answers."""
        job.token(timeout=300)
        return time.time() - self.started

    def settle(self) -> None:
        """Let earlier work end, background removals and write-back included."""
        wait_for(lambda: self.node.run("pgrep", "-x", "rm", check=False).returncode, "removals to end", 600)
        # containerd removes a container's snapshot after it has answered, which takes a core for a while.
        wait_for(self._engine_is_idle, "containerd to go idle", 600)
        os.sync()

    def _engine_is_idle(self) -> bool:
        pids = self.node.run("pgrep", "-x", "containerd").stdout.split()
        return self.cpu_share(pids, _QUIET) < 0.1

    def cpu_share(self, pids: list, seconds: float) -> float:
        """How much of one core these processes and their ended children use over the next `seconds`."""

        def ticks() -> int:
            rows = (self.node.path(f"/proc/{pid}/stat").read_text().rpartition(")")[2] for pid in pids)
            return sum(int(field) for row in rows for field in row.split()[11:15])

        before = ticks()
        time.sleep(seconds)
        return (ticks() - before) / os.sysconf("SC_CLK_TCK") / seconds

    def frozen_for(self, job: Job, *argv: object) -> float:
        job.do(TICK)
        self.timed(*argv)
        return job.ask("gap")

    def limited_store(self, path: str) -> None:
        """A disk of its own at `path`, which this node's processes can use no faster than gp3."""
        self.node.sh(
            f"truncate -s 24G {path}.img; mkfs.ext4 -q -E lazy_itable_init=0 {path}.img; mkdir {path}"
        )
        self.node.run("mount", "-o", "loop", f"{path}.img", path)
        device = self.node.run("mountpoint", "--fs-devno", path).stdout.strip()
        for cgroup in (Path(door).parent for door in self.node.cgroups):
            for kind in "read", "write":
                if (limit := cgroup / f"blkio.throttle.{kind}_bps_device").exists():
                    limit.write_text(f"{device} {GP3}")
            for limit in cgroup / "io.max", cgroup.parent / "io.max":
                if limit.exists():
                    limit.write_text(f"{device} rbps={GP3} wbps={GP3}")
                    break
        seconds = self.timed("dd", "if=/dev/zero", f"of={path}/probe", "bs=1M", "count=250", "conv=fsync")
        self.node.run("rm", f"{path}/probe")
        if seconds < 1.7:
            raise AssertionError(f"the store is not limited: it took {250 / seconds:.0f} MiB/s")

    def forget(self, path: str) -> None:
        """Empty the page cache of the files there, as on a node that has not seen them."""
        self.node.sh(f"find {path} -type f -exec dd if={{}} iflag=nocache count=0 status=none ';'")

    def size(self, path: str) -> int:
        return int(self.node.run("du", "-sbL", path).stdout.split()[0])
