"""Containers under Docker that TARDIS_GROUP joins, and that form a ring."""

from typing import ClassVar

from integration.groups.rings import Ring
from integration.testbed.node import wait_for


class Group:
    # Those of `Docker.create`.
    options: ClassVar = {}

    def __init__(self, docker, name, size=2, ports=None, **variables):
        self.docker, self.node, self.name = docker, docker.node, name
        self.names = [f"{name}-{number}" for number in range(size)]
        self.variables = {"TARDIS_GROUP": name, "TARDIS_CHECKPOINT_ON_STOP": "1", **variables}
        self.containers, self.jobs = {}, [docker.job(each) for each in self.names]
        self.start(*range(size))
        self.ring = Ring(self.jobs, "172.17.0.1", ports)
        wait_for(lambda: all(self.log(each, "group.joined") for each in range(size)), "all to join")

    def start(self, *numbers, **variables):
        for number in numbers:
            env = {"TARDIS_JOB": self.names[number], **self.variables, **variables}
            self.containers[number] = self.docker.create(self.names[number], env, **self.options)
            self.containers[number].start()

    def stop(self, *numbers):
        for number in numbers:
            self.containers[number].stop(timeout=120)
        self.remove(*numbers)

    def kill(self, number):
        self.containers[number].reload()
        self.node.run("kill", "-9", self.containers[number].attrs["State"]["Pid"])
        self.remove(number)

    def remove(self, *numbers):
        for number in numbers:
            assert self.containers[number].wait(timeout=120)["StatusCode"] == 137
            self.containers.pop(number).remove(v=True)

    def save(self, number=0, **options):
        return self.tardis("checkpoint", "--leave-running", self.names[number], **options)

    def tardis(self, *words, **options):
        return self.node.run("tardis", *words, **options)

    def address(self, number):
        self.containers[number].reload()
        return self.containers[number].attrs["NetworkSettings"]["Networks"]["bridge"]["IPAddress"]

    def neighbour(self):
        """It takes the lowest address that is free."""
        return self.docker.client.containers.run(self.docker.load("pause").name, detach=True)

    def log(self, number, event=None):
        return [
            line for line in self.node.log(event=event) if line.get("job") == f"moby/{self.names[number]}"
        ]

    def complaints(self):
        lines = (line for number in range(len(self.names)) for line in self.log(number))
        return [line["event"] for line in lines if line["level"] != "INFO"]

    def reaches(self, one, other, address, listener="server"):
        """Whether a new connection from one member to that address arrives at the other."""
        port = self.jobs[other].ask(f"{listener}.getsockname()[1]")
        self.jobs[one].do(
            f"new = socket.create_connection(({address!r}, {port}), 10); new.sendall(b'hi' * 50000)"
        )
        self.jobs[other].do(f"{listener}.settimeout(10); got = {listener}.accept()[0]")
        return self.jobs[other].ask("got.recv(100000, socket.MSG_WAITALL) == b'hi' * 50000")
