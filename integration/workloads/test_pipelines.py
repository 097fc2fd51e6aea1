"""Real programs that write to a plain volume, beside a neighbour, end as if nothing had happened to them."""

import contextlib
import os

import pytest

from integration.testbed.docker import Docker
from integration.testbed.node import Node, wait_for
from integration.workloads.test_long_jobs import PREFIX, Run, binds

pytestmark = [pytest.mark.slow, pytest.mark.timeout(3000)]

COMMANDS = {
    "spark": "python /jobs/batches.py",
    "snakemake": "bash /jobs/pipeline.sh",
    "tensorboard": "python /jobs/logged.py",
    "shell": "bash /jobs/loop.sh",
}
VARIABLES = {
    "TARDIS_CHECKPOINT_ON_STOP": "1",
    "TARDIS_CHECKPOINT_INTERVAL": "1h",
    "PATH": f"{PREFIX}/bin:/usr/bin",
    "PYTHONPATH": "/jobs",
    "JAVA_HOME": f"{PREFIX}/lib/jvm",
}
# It appends to one file and makes others, by commands that end at once.
NEIGHBOUR = """
n=0
while n=$((n + 1)); do
  for volume in /srv/volumes/*; do
    echo $n >>$volume/theirs; echo $n >$volume/their.tmp; mv $volume/their.tmp $volume/their-$n
  done
  sleep 0.5
done
"""


def test_after_a_stop_and_after_a_nodes_death(tmp_path):
    shared = {"store": "/srv/store", "volumes": "/srv/volumes", "control": "/var/tmp/control"}
    for directory in shared:
        (tmp_path / directory).mkdir(0o755)

    def boot(label):
        node = stack.enter_context(Node(label, binds() | {tmp_path / d: at for d, at in shared.items()}))
        node.configure(claim_lease=15, defaults={"TARDIS_NETWORKFS_HOST_PATH": "/srv/store"})
        return Docker(node).start()

    def start(docker, program):
        (tmp_path / "volumes" / (label := os.urandom(3).hex())).mkdir()
        return Run(docker, program, COMMANDS[program], VARIABLES, [f"/srv/volumes/{label}:/vol"])

    with contextlib.ExitStack() as stack:
        a, b = boot("a"), boot("b")
        expected = {program: start(a, program).result() for program in COMMANDS}
        assert all(map(str.strip, expected.values())) and "count(id)=600" in expected["spark"]

        runs = {program: start(a, program) for program in COMMANDS}
        neighbour = b.node.spawn("sh", "-c", NEIGHBOUR)
        for run in runs.values():
            run.reach(1)
            said = a.node.run("tardis", "check", run.name, timeout=600, check=False).stdout
            assert said.endswith("would survive a move.\n"), said
            run.stop()
            run.restore()
            run.reach(2)
            run.save()
            run.reach(3)
            assert set(run.complaints()) <= {"storage.not_network"}, run.log()
        a.node.kill()

        for program, run in runs.items():
            run.move_to(b)
            assert run.log("restore.writes_undone") and run.result() == expected[program]
        neighbour.stop()
        for volume in (tmp_path / "volumes").glob("[!.]*"):
            wait_for((volume / "theirs").exists, "the neighbour")
            numbers = (volume / "theirs").read_text().split()
            assert numbers == [str(number + 1) for number in range(len(numbers))]
            assert all((volume / f"their-{number}").exists() for number in numbers[:-1])
