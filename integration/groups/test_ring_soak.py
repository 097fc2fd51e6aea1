"""A ring of three, on two nodes that share a store, through mixed faults."""

import collections
import contextlib
import os
import random
import signal
import time

import pytest
from docker.errors import APIError

from integration.groups.rings import Ring
from integration.testbed import cache
from integration.testbed.docker import Docker
from integration.testbed.node import Node, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.timeout(7200)]
FAULTS, SEED = int(os.environ.get("RING_FAULTS", 40)), int(os.environ.get("SOAK_SEED", 1))
NAMES = "one", "two", "three"
VARIABLES = {
    "TARDIS_GROUP": "ring",
    "TARDIS_NETWORKFS_HOST_PATH": "/mnt/net",
    "TARDIS_CHECKPOINT_ON_STOP": "1",
    "TARDIS_CHECKPOINT_INTERVAL": "10m",
    "TARDIS_RESTORE": "patient",
}
WEIGHTS = {
    "move": 5,
    "move_two": 2,
    "crash": 3,
    "cut_checkpoint": 5,
    "cut_task": 4,
    "cut_create": 2,
    "agent": 3,
    "node": 1,
}


class Fleet:
    def __init__(self, directory, stack):
        self.stack, self.random, self.dockers, self.containers = stack, random.Random(SEED), {}, {}
        self.binds = {directory / "net": "/mnt/net", directory / "control": "/var/tmp/control"}
        for each in self.binds:
            each.mkdir()
        self.switch = stack.enter_context(Node("switch", tardis=False))
        self.switch.sh("ip link add lan type bridge; ip link set lan up")
        self.boot(1)
        self.boot(2)
        self.replace_ended()
        self.ring = Ring([self.dockers[1].job(each) for each in NAMES], "10.78.0.1")
        for job, name in zip(self.ring.jobs, NAMES, strict=True):
            job.control = directory / "control" / name
            job.do("ring['pause'] = 0.01")
        wait_for(lambda: len(self.log("group.joined")) == len(NAMES), "all to join")
        self.dockers[self.containers["one"][0]].node.run("tardis", "checkpoint", "--leave-running", "one")

    def boot(self, number):
        node, other = self.stack.enter_context(Node(f"n{number}", self.binds)), 3 - number
        link = [
            "link",
            "add",
            end := f"to{node.pid}",
            "type",
            "veth",
            "peer",
            "name",
            "eth0",
            "netns",
            str(node.pid),
        ]
        cache.run_tool("nsenter", f"--net={self.switch.netns}", "ip", *link)
        self.switch.sh(f"ip link set {end} master lan up")
        node.sh(f"""
            ip link set eth0 address 02:00:00:00:00:0{number} up; ip address add 10.78.0.{number}/24 dev eth0
            ip route add 10.79.{other}.0/24 via 10.78.0.{other}; echo 1 >/proc/sys/net/ipv4/ip_forward
        """)
        node.configure(claim_lease="6s")
        self.dockers[number] = Docker(node, {"bip": f"10.79.{number}.1/24"}).start()

    def log(self, event):
        return [line for docker in self.dockers.values() for line in docker.node.log(event=event)]

    def replace_ended(self):
        """As an orchestrator would, on any node."""
        for name in self.random.sample(NAMES, len(NAMES)):
            if name in self.containers:
                (container := self.containers[name][1]).reload()
                if container.status == "running":
                    continue
                container.remove(force=True)
            self.containers[name] = self.create(name)
            with contextlib.suppress(APIError):
                self.containers[name][1].start()

    def create(self, name):
        number = self.random.choice([1, 2])
        return number, self.dockers[number].create(name, VARIABLES | {"TARDIS_JOB": name})

    def heal(self):
        """Until all three are members that answer, and their messages go round."""

        def is_whole():
            self.replace_ended()
            with contextlib.suppress(TimeoutError):
                assert [job.token(0.7) for job in self.ring.jobs] == self.ring.tokens, (
                    "a member started afresh"
                )
                return self.ring.goes_round(1)

        wait_for(is_whole, "the ring to be whole", 180)

    def pick(self):
        number, container = self.containers[name := self.random.choice(NAMES)]
        return name, self.dockers[number].node, container

    def kill_one(self, node, pattern):
        """One of the node's own processes, if it has such a one."""
        if pids := node.run("pgrep", "-f", pattern, check=False).stdout.split():
            node.run("kill", "-9", self.random.choice(pids), check=False)

    def move(self):
        self.pick()[2].stop(timeout=120)

    def move_two(self):
        for name in self.random.sample(NAMES, 2):
            self.containers[name][1].stop(timeout=120)

    def crash(self):
        self.pick()[2].kill()

    def cut_checkpoint(self):
        name, node, _ = self.pick()
        asking = node.spawn("tardis", "checkpoint", *["--leave-running"] * self.random.getrandbits(1), name)
        time.sleep(self.random.uniform(0.5, 3))
        self.kill_one(self.pick()[1], "tardis.lifecycle.run_task")
        asking.wait(200)

    def cut_task(self):
        self.move()
        self.replace_ended()
        time.sleep(self.random.uniform(0, 1))
        self.kill_one(self.pick()[1], "run_task.* attend")

    def cut_create(self):
        name, _, container = self.pick()
        container.stop(timeout=120)
        container.remove(force=True)
        self.containers[name] = number, _ = self.create(name)
        starting = (node := self.dockers[number].node).spawn("docker", "start", name)
        time.sleep(self.random.uniform(0.3, 1.2))
        self.kill_one(node, "tardis-runc-python.* create")
        starting.wait(200)
        self.replace_ended()

    def agent(self):
        name, node, _ = self.pick()
        asking = node.spawn("tardis", "checkpoint", "--leave-running", name)
        time.sleep(self.random.uniform(0, 2))
        if started := (node := self.pick()[1]).log(event="agent.started"):
            node.run("kill", f"-{signal.SIGKILL.value}", started[-1]["pid"], check=False)
        asking.wait(200)

    def node(self):
        number = self.containers[self.random.choice(NAMES)][0]
        self.dockers[number].node.close()
        self.containers = {name: it for name, it in self.containers.items() if it[0] != number}
        self.boot(number)


def test_no_message_is_lost_or_doubled_and_no_member_runs_from_another_instant(tmp_path):
    with contextlib.ExitStack() as stack:
        fleet, counts, began = Fleet(tmp_path, stack), collections.Counter(), time.monotonic()
        for number in range(FAULTS):
            [fault] = fleet.random.choices([*WEIGHTS], [*WEIGHTS.values()])
            before, counts[fault] = fleet.ring.counts(), counts[fault] + 1
            getattr(fleet, fault)()
            fleet.heal()
            print(f"{number} {fault} {time.monotonic() - began:.0f}s", flush=True)
            if fault in ("move", "move_two"):
                assert all(map(int.__ge__, fleet.ring.counts(), before)), "a move has lost work"
        fleet.ring.check()
        print(counts, {event: len(fleet.log(event)) for event in ("restore.succeeded", "group.restarting")})
        assert FAULTS < 100 or counts.keys() == WEIGHTS.keys()
