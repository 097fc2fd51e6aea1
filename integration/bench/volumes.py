"""What the undo record of a plain volume costs a job."""

import os

from integration.bench.stage import Stage

_READ = """
def read():
    began = time.perf_counter()
    for number in range(10_000):
        with open(f'/vol/{number // 100}/{number}', 'rb') as file: file.read()
        until = time.perf_counter() + 0.002
        while time.perf_counter() < until: pass
    return time.perf_counter() - began
"""
_CREATE = """
def create():
    began = time.perf_counter()
    for number in range(2000): Path(f'/vol/new-{number}').write_bytes(b'x')
    return (time.perf_counter() - began) / 2000
"""
_WRITE = """
for number in range({files}):
    with open(f'/vol/new-{{number}}', 'wb') as file: file.writelines([block] * 16)
"""


class _Job:
    """It has a volume with that many small files. With Tardis it has written there, and been checkpointed."""

    def __init__(self, stage: Stage, files: int = 0, *, enable: bool = True) -> None:
        self.stage, self.name = stage, f"bench-{os.urandom(4).hex()}"
        if not (volume := stage.node.path(path := f"/var/tmp/volume-{files}")).exists():
            for number in range(files):
                (volume / str(number // 100)).mkdir(parents=True, exist_ok=True)
                (volume / f"{number // 100}/{number}").write_bytes(b"x" * 2048 * (files <= 10_000))
            volume.mkdir(exist_ok=True)
        flags = ["--mount", f"type=bind,src={path},dst=/vol,options=rbind:rw"]
        stage.settle()
        runtime = "tardis-runc" if enable else "runc"
        self.job = stage.containerd.start_job(self.name, flags=flags, enable=enable, runtime=runtime)
        self.job.do("log = open('/vol/new-log', 'ab', 0); log.write(b'.'); block = os.urandom(1 << 20)")
        self.save = ["tardis", "checkpoint", "--leave-running", self.name]
        if enable:
            stage.node.run(*self.save)
        stage.settle()

    def finish(self) -> None:
        self.job.exit(0)
        self.stage.containerd.wait_stopped(self.name)
        self.stage.containerd.remove(self.name)
        self.stage.node.sh("rm -f /var/tmp/volume-*/new-*")


def timed_checkpoint(stage: Stage, files: int = 0, new_gib: int = 0) -> dict:
    it = _Job(stage, files)
    it.job.do(_WRITE.format(files=new_gib * 64), timeout=600)
    figures = {"frozen": stage.frozen_for(it.job, *it.save)}
    figures["bytes"] = stage.node.log(it.name, "checkpoint.succeeded")[-1]["written"]
    it.finish()
    return figures


def small_files(stage: Stage, enable: bool) -> dict:
    it = _Job(stage, 10_000, enable=enable)
    it.job.do(_READ + _CREATE)
    figures = {
        "reading": it.job.ask("read()", timeout=600),
        "a new file": it.job.ask("create()", timeout=600),
    }
    it.finish()
    return figures
