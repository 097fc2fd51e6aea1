"""Real programs, with their default settings, end as if they had never been moved."""

import os
from pathlib import Path

import pytest

from integration.moves import Mover
from integration.testbed import cache, conda
from integration.testbed.docker import Docker
from integration.testbed.node import Node, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.timeout(3000)]

SOURCES = Path(__file__).with_name("long_jobs")
PREFIX = "/opt/programs"
PACKAGES = ["python=3.12", "pytorch-cpu", "libblas=*=*openblas", "mpich", "mpi4py", "ffmpeg", "python-duckdb"]
PACKAGES += ["pyspark", "openjdk=21", "tensorboard", "pip"]
FROM_PYPI = ["snakemake"]
COMMANDS = {
    "torchrun": "torchrun --nproc-per-node=2 /jobs/train.py",
    "mpich": "mpiexec -n 2 python /jobs/ranks.py",
    "go": "python /jobs/ask.py",
    "ffmpeg": "bash /jobs/encode.sh",
    "duckdb": "python /jobs/sort.py",
    "jvm": "java /jobs/Lookup.java",
}
VARIABLES = {
    "TARDIS_CHECKPOINT_ON_STOP": "1",
    "TARDIS_CHECKPOINT_INTERVAL": "1h",
    "TARDIS_WORKDIR_CONTAINER_PATH": "/work",
    "PATH": f"{PREFIX}/bin:/usr/bin",
    "PYTHONPATH": "/jobs",
}


def build(directory):
    conda.create(directory / "programs", f"--relocate-prefix={PREFIX}", *PACKAGES)
    cache.run_tool(directory / "programs/bin/python", "-m", "pip", "install", "--quiet", *FROM_PYPI)
    conda.create(go := directory / "go", "go-nocgo>=1.25")
    switches = "CGO_ENABLED=0", "GOTOOLCHAIN=local", "GOPROXY=off", f"GOCACHE={go}/cache", f"HOME={go}"
    cache.run_tool(
        "env", *switches, go / "bin/go", "build", "-o", directory / "programs/bin", SOURCES / "serve.go"
    )
    cache.remove(go)


def binds():
    """What a node needs to run the programs."""
    try:
        programs = cache.cached("programs", (PACKAGES, FROM_PYPI, (SOURCES / "serve.go").read_text()), build)
    except conda.NoMicromambaError as error:
        pytest.skip(str(error))
    return {programs / "programs": PREFIX, SOURCES: "/opt/jobs"}


@pytest.fixture(scope="module")
def docker():
    with Node(binds=binds()) as node:
        yield Docker(node).start()


class Run(Mover):
    def __init__(self, docker, program, command=None, env=VARIABLES, volumes=()):
        volumes = [f"{PREFIX}:{PREFIX}:ro", "/opt/jobs:/jobs:ro", *volumes]
        super().__init__(docker, f"{program}-{os.urandom(3).hex()}", env, image="debian", volumes=volumes)
        self.job.do(f"""
            import subprocess
            out, err = open('/out', 'w'), open('/err', 'w')
            program = subprocess.Popen({(command or COMMANDS[program]).split()}, stdout=out, stderr=err)
        """)

    def move_to(self, docker):
        """Its node has died. The control directory is one that both have."""
        self.docker, self.node = docker, docker.node
        self.container, self.job = docker.start_job(self.name, self.env, **self.options)
        assert self.job.token() == self.token, self.log("restore.failed")

    def reach(self, point):
        self._go(point - 1)
        wait_for(lambda: (self.job.control / f"at-{point}").exists() or self._failed(), f"point {point}", 300)

    def result(self):
        self._go(3)
        wait_for(lambda: self.job.ask("program.poll()") == 0 or self._failed(), "the end", 300)
        result = self.job.ask("Path('/out').read_text()")
        self.container.remove(force=True)
        return result

    def _go(self, point):
        for each in range(1, point + 1):
            (self.job.control / f"go-{each}").touch()

    def _failed(self):
        assert not self.job.ask("program.poll()"), self.job.ask("Path('/err').read_text()[-3000:]")


@pytest.mark.parametrize("program", COMMANDS)
def test_after_a_stop_and_after_a_timed_checkpoint_and_a_kill(docker, program):
    expected = Run(docker, program).result()
    assert expected.strip()

    (run := Run(docker, program)).reach(1)
    assert docker.node.run("tardis", "check", run.name, timeout=600).stdout.endswith(
        "would survive a move.\n"
    )
    run.stop()
    run.restore()
    assert run.complaints() == []
    run.reach(2)
    run.save()
    run.reach(3)
    run.kill()
    run.restore()
    assert run.result() == expected
    assert set(run.complaints()) <= {"restore.wound_back"}
