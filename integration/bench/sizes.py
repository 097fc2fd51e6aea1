"""Large jobs: how soon they answer after a restore, and how long a last checkpoint freezes them."""

import contextlib
import datetime
import os
import threading

from integration.bench.contestants import LIMITED, SHARED, Saved
from integration.bench.stage import GP3, MIB, TINY, Stage, Workload
from integration.scenes import STATE
from integration.testbed.node import wait_for

_TOUCH = {
    "sweeping": "[zlib.crc32(each) for each in memory]",
    "at random": "[memory[random.randrange(len(memory))][random.randrange(1 << 20)] for _ in range(100_000)]",
}
_CHANGE = """
import threading
def keep_changing():
    began = time.monotonic()
    while is_changing:
        began = max(began, time.monotonic() - 1)
        for _ in range(len(memory) * 256 // 1000):
            n, at = random.randrange(len(memory)), random.randrange(256) << 12
            memory[n][at : at + 8] = random.randbytes(8)
        time.sleep(max((began := began + 0.1) - time.monotonic(), 0))
is_changing = True
threading.Thread(target=keep_changing, daemon=True).start()
"""
_FORK = """
data = os.urandom(100 << 20)
for _ in range(16): os.fork() or time.sleep(100_000)
texts = [path.read_text() for path in Path('/proc').glob('[0-9]*/smaps_rollup')]
pss = sum(int(text.split('Pss_Anon:')[1].split()[0]) for text in texts) << 10
"""
# It takes CRIU's pages as Tardis does, and only hashes them.
_HASHER = """
import os, socket, subprocess, sys, tempfile, xxhash
from pathlib import Path
from tardis.criu import page_server
class Hasher:
    buffer = memoryview(bytearray(1 << 20))
    pages = [buffer[at : at + 4096] for buffer in [buffer] for at in range(0, 1 << 20, 4096)]
    def begin(self, name): pass
    def add(self, name, owner, address, size, fill):
        for start in range(0, size, 1 << 20):
            fill(self.buffer[: (length := min(size - start, 1 << 20))])
            list(map(xxhash.xxh3_128_digest, self.pages[: length >> 12]))
ours, theirs = page_server.connection()
with tempfile.TemporaryDirectory() as images:
    Path(images, 'conf').write_text('\\n'.join(page_server.options(theirs)) + '\\n')
    runc = ['runc', '--root=/run/containerd/runc/default', 'checkpoint', '--image-path', images, sys.argv[1]]
    environment = os.environ | {'CRIU_CONFIG_FILE': f'{images}/conf'}
    with subprocess.Popen(runc, env=environment, pass_fds=[theirs.fileno()]) as dump:
        theirs.close()
        page_server.serve(ours, Path(images), Hasher(), int)
sys.exit(dump.returncode)
"""


def of(mib: int) -> Workload:
    return Workload(f"{mib} MiB", mib, 1, 0)


def restore(stage: Stage, mib: int, touch: str) -> dict:
    with _room(stage) as room:
        job = Saved(stage, of(mib), LIMITED)
        job.job.do("import zlib")
        job.end()
        transfer = job.size() / GP3
        job.start_again()
        figures = {"first answer": stage.since_start(job.job)}
        job.job.do(_TOUCH[touch], timeout=900)
        figures["all in / transfer"] = all_in(job) / transfer
        job.verify()
    job.finish()
    return figures | {"room MiB": room[0] / MIB}


def all_in(job: Saved) -> float:
    """Seconds from the start of the restore until the job had all its memory."""
    [line] = wait_for(lambda: job.stage.node.log(job.name, "restore.memory_in"), "all memory", 900)
    return datetime.datetime.fromisoformat(line["time"]).timestamp() - job.stage.started


def busy_checkpoint(stage: Stage, mib: int) -> dict:
    """The first and last, of a job that changes 1% of its pages each second."""
    with _room(stage) as room:
        job = Saved(stage, of(mib), LIMITED)
        job.job.do(_CHANGE)
        stage.settle()
        seconds = stage.timed("tardis", "checkpoint", job.name)
    [saved], [ahead] = (stage.node.log(job.name, f"checkpoint.{it}") for it in ("succeeded", "sent_ahead"))
    stage.containerd.remove(job.name)
    job.digest = None
    job.restore()
    job.job.do("is_changing = False")
    job.finish()
    # The stored size of one copy of the memory. Later passes have added to that.
    once = saved["bytes"] * min((mib << 20) / ahead["bytes"], 1)
    figures = {"checkpoint": seconds, "frozen": saved["frozen"], "bytes": saved["written"]}
    return figures | {"frozen / transfer": saved["frozen"] * GP3 / once, "room MiB": room[0] / MIB}


def unchanged(stage: Stage, is_tardis: bool) -> dict:
    """A checkpoint on a stop, by the difference between a job of 3 GiB and one of 1 GiB."""
    seconds = []
    for mib in 1024, 3072:
        if is_tardis:
            (job := Saved(stage, of(mib), SHARED, TARDIS_CHECKPOINT_ON_STOP="1")).save()
            stage.settle()
            seconds.append(
                stage.timed("tardis-runc", "--root=/run/containerd/runc/default", "kill", job.name)
            )
            if len(stage.node.log(job.name, "checkpoint.succeeded")) != 2:
                raise AssertionError("the stop took no checkpoint")
            stage.containerd.remove(job.name)
            stage.node.run("tardis", "rm", job.name)
        else:
            of(mib).fill(stage.containerd.start_job("plain", enable=False, runtime="runc"))
            stage.settle()
            seconds.append(stage.timed("/opt/tardis/bin/python", "-c", _HASHER, "plain"))
            stage.containerd.remove("plain")
    return {"each GiB": (seconds[1] - seconds[0]) / 2}


def forked(stage: Stage) -> dict:
    (job := Saved(stage, TINY, SHARED)).job.do(_FORK)
    pss = job.job.ask("pss")
    figures = {"checkpoint": job.end(), "bytes": job.size(), "restore": job.restore()}
    job.finish()
    return figures | {"% of PSS": 100 * figures["bytes"] / pss}


@contextlib.contextmanager
def _room(stage: Stage):
    """Yields a list whose item is the most that the state directory has held, over samples 0.1 s apart."""
    peak, done, state = [0], threading.Event(), stage.node.path(STATE)

    def sample() -> None:
        while not done.wait(0.1):
            with contextlib.suppress(OSError):
                found = (
                    os.lstat(f"{parent}/{name}") for parent, _, names in os.walk(state) for name in names
                )
                peak[0] = max(peak[0], sum(each.st_blocks * 512 for each in found))

    (sampler := threading.Thread(target=sample)).start()
    try:
        yield peak
    finally:
        done.set()
        sampler.join()
