"""One checkpoint and one verified restore by each contestant. Each returns its figures by name."""

import secrets

from integration.bench.stage import GP3, Stage, Workload
from integration.scenes import STORE
from integration.testbed.bundle import make_bundle
from integration.testbed.job import Job

LIMITED, SHARED = "/var/tmp/limited", "/var/tmp/shared"
# The container keeps the descriptors of runc's caller, and CRIU can only connect pipes again.
_ON_PIPES = ["bash", "-c", '"$@" </dev/null > >(cat >/dev/null) 2> >(cat >&2)', "on-pipes"]


def _name() -> str:
    return f"bench-{secrets.token_hex(3)}"


def tardis(stage: Stage, workload: Workload, store: str = STORE) -> dict:
    job = Saved(stage, workload, store)
    figures = {"checkpoint": job.end(), "bytes": job.size()}
    figures["restore"] = job.restore()
    job.finish()
    if store == LIMITED:
        figures["checkpoint / transfer"] = figures["checkpoint"] * GP3 / figures["bytes"]
    return figures


class Saved:
    """A job that Tardis saves to `store`, which counts as a network's if its name says so."""

    def __init__(self, stage: Stage, workload: Workload, store: str, **variables: str) -> None:
        self.stage, self.workload, self.store, self.name = stage, workload, store, _name()
        variable = "NETWORKFS_HOST_PATH" if store == SHARED else "CHECKPOINT_HOST_PATH"
        self.env = {"TARDIS_ENABLE": "1", f"TARDIS_{'STORE_URL' if '://' in store else variable}": store}
        self.env |= variables
        stage.node.run("mkdir", "-p", SHARED)
        self.job = stage.containerd.start_job(self.name, self.env)
        self.token = workload.fill(self.job)

    def save(self) -> None:
        self.stage.node.run("tardis", "checkpoint", "--leave-running", self.name, timeout=900)

    def change(self, share: float) -> None:
        self.job.do(f"change({share})", timeout=300)

    def end(self) -> float:
        self.digest = self.workload.memory and self.job.ask("digest()", timeout=300)
        self.stage.settle()
        # Without an image path, ctr goes on to compress a copy of the layer for itself.
        seconds = self.stage.timed("ctr", "tasks", "checkpoint", "--image-path=/run/unused", self.name)
        self.stage.containerd.remove(self.name)
        return seconds

    def size(self) -> int:
        self.stage.settle()
        return self.stage.size(
            f"{self.store}{'/checkpoint' * (self.store == SHARED)}/default/.jobs/{self.name}"
        )

    def restore(self) -> float:
        """Seconds until it answers."""
        self.start_again()
        seconds = self.stage.since_start(self.job)
        self.verify()
        return seconds

    def start_again(self) -> None:
        engine = self.stage.containerd
        self.stage.settle()
        if self.store == LIMITED:
            self.stage.forget(LIMITED)
        flags = ["--runc-binary=tardis-runc", "--log-uri=file:///dev/null", *engine.job_flags(self.name)]
        flags += [f"--env={name}={value}" for name, value in self.env.items()]
        self.stage.timed("ctr", "run", "--detach", *flags, engine.load("python").name, self.name)

    def verify(self) -> None:
        self.workload.check(self.job, self.token)
        if self.digest and self.job.ask("digest()", timeout=300) != self.digest:
            raise AssertionError("the job's memory is not as it was")

    def finish(self) -> None:
        self.job.exit(0)
        self.stage.containerd.wait_stopped(self.name)
        self.stage.containerd.remove(self.name)


def podman(stage: Stage, workload: Workload, store: str = "/var/tmp", synced: bool = False) -> dict:
    engine, name = stage.podman, _name()
    archive = f"{store}/{name}.tar.zst"
    job = engine.start_job(name, enable=False, runtime="runc")
    token = workload.fill(job)
    stage.settle()
    figures = {"checkpoint": stage.timed("podman", "container", "checkpoint", f"--export={archive}", name)}
    figures["checkpoint"] += stage.timed("sync", archive) if synced else 0
    figures["bytes"] = stage.size(archive)
    engine.remove(name)
    stage.settle()
    if store == LIMITED:
        stage.forget(LIMITED)
    stage.timed("podman", "container", "restore", f"--import={archive}")
    figures["restore"] = stage.since_start(job)
    workload.check(job, token)
    engine.remove(name)
    stage.node.run("rm", archive)
    return figures


def containerd(stage: Stage, workload: Workload) -> dict:
    engine, name = stage.containerd, _name()
    job = engine.start_job(name, enable=False, runtime="runc")
    token = workload.fill(job)
    stage.settle()
    figures = {
        "checkpoint": stage.timed("ctr", "containers", "checkpoint", "--rw", "--task", name, f"saved/{name}")
    }
    engine.remove(name)
    stage.settle()
    stage.timed("ctr", "containers", "restore", "--rw", "--live", name, f"saved/{name}")
    figures["restore"] = stage.since_start(job)
    workload.check(job, token)
    engine.remove(name)
    engine.ctr("images", "remove", "--sync", f"saved/{name}", timeout=600)
    return figures


class _Bare:
    """A bundle on an overlay, with no engine."""

    def __init__(self, stage: Stage, runtime: str) -> None:
        self.stage, self.runtime, self.name = stage, runtime, _name()
        self.home = f"/var/tmp/{self.name}"
        self.fresh_bundle()
        stage.node.run(*_ON_PIPES, runtime, "run", "--detach", "--bundle", self.home, self.name)

    def fresh_bundle(self) -> None:
        make_bundle(self.stage.node, self.home, env={"TARDIS_ENABLE": "1"})
        self.job = Job(self.stage.node.path(f"{self.home}/control"))

    def remove(self) -> None:
        self.stage.node.run(self.runtime, "delete", "--force", self.name)
        self.stage.node.sh(f"umount {self.home}/rootfs; rm -r {self.home}", timeout=600)


def floor(stage: Stage, workload: Workload) -> dict:
    """The memory alone, with no checksum. The layer is packed off the clock, and unpacked on it."""
    bare = _Bare(stage, "runc")
    token, images = workload.fill(bare.job), f"{bare.home}.images"
    stage.settle()
    figures = {
        "checkpoint": stage.timed(
            "sh", "-ec", f"runc checkpoint --image-path {images} {bare.name}; sync -f {images}"
        )
    }
    stage.node.run(
        "tar", "-C", f"{bare.home}/rootfs.upper", "-I", "zstd -1", "-cf", f"{images}/layer", ".", timeout=600
    )
    bare.remove()
    bare.fresh_bundle()
    stage.settle()
    script = f"tar -C {bare.home}/rootfs -I zstd -xf {images}/layer; "
    script += f"runc restore --detach --image-path {images} --bundle {bare.home} {bare.name}"
    figures["restore"] = stage.timed(*_ON_PIPES, "sh", "-ec", script)
    workload.check(bare.job, token)
    bare.remove()
    stage.node.run("rm", "-r", images)
    return figures


def tardis_bare(stage: Stage, workload: Workload) -> dict:
    """Like the floor, this has no engine's time in it."""
    bare = _Bare(stage, "tardis-runc")
    token = workload.fill(bare.job)
    stage.settle()
    figures = {"checkpoint": stage.timed("tardis-runc", "checkpoint", bare.name)}
    bare.remove()
    bare.fresh_bundle()
    stage.settle()
    figures["restore"] = stage.timed(
        *_ON_PIPES, "tardis-runc", "run", "--detach", "--bundle", bare.home, bare.name
    )
    workload.check(bare.job, token)
    bare.remove()
    stage.node.run("tardis", "rm", bare.name)
    return figures


def frozen_by_tardis(stage: Stage, workload: Workload, store: str) -> dict:
    """The second of two timed checkpoints, after 1% of the pages and of the files have changed."""
    job = Saved(stage, workload, store)
    job.save()
    first = job.size()
    job.change(0.01)
    stage.settle()
    frozen = stage.frozen_for(job.job, "tardis", "checkpoint", "--leave-running", job.name)
    figures = {"frozen": frozen, "bytes": job.size() - first}
    job.digest = job.job.ask("digest()")
    stage.containerd.remove(job.name)
    job.restore()
    job.finish()
    return figures


def frozen_by_runc(stage: Stage, workload: Workload) -> dict:
    bare = _Bare(stage, "runc")
    workload.fill(bare.job)
    stage.settle()
    frozen = stage.frozen_for(
        bare.job, "runc", "checkpoint", "--leave-running", "--image-path", f"{bare.home}/i", bare.name
    )
    bare.remove()
    return {"frozen": frozen}
