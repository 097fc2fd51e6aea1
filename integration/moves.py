"""Moving a job under Docker, into a new container that has another address and another host name."""

from pathlib import Path

from integration.testbed.node import wait_for

HOLDINGS = Path(__file__).with_name("holdings.py").read_text()
# Sockets of the node's in a job's /control: one that accepts, one that never does, and one for datagrams.
NODES_SOCKETS = """
import os, socket, sys
os.umask(0)
stream, deaf, syslog = (socket.socket(socket.AF_UNIX, kind) for kind in (1, 1, 2))
for name in 'stream', 'deaf', 'syslog': globals()[name].bind(f'{sys.argv[1]}/{name}')
stream.listen(); deaf.listen()
accepted = []
while True: accepted.append(stream.accept())
"""


def serve_sockets(node, directory):
    node.spawn("python3", "-c", NODES_SOCKETS, directory)
    wait_for(node.path(f"{directory}/syslog").exists, "the node's sockets")


class Mover:
    """Takes the options of `Docker.create`."""

    def __init__(self, docker, name, env, **options):
        self.docker, self.node, self.name = docker, docker.node, name
        self.env, self.options = {"TARDIS_JOB": name, **env}, options
        self.container, self.job = docker.start_job(name, self.env, **options)
        self.token = self.job.token()

    @property
    def address(self):
        self.container.reload()
        return self.container.attrs["NetworkSettings"]["Networks"]["bridge"]["IPAddress"]

    def stop(self):
        self._left = self.address
        self.container.stop(timeout=120)
        assert self.container.wait()["StatusCode"] == 137
        self.container.remove(v=True)

    def save(self):
        self.node.run("tardis", "checkpoint", "--leave-running", self.name, timeout=600)

    def kill(self):
        self._left = self.address
        self.node.run("kill", "-9", self.container.attrs["State"]["Pid"])
        self.container.wait()
        self.container.remove(v=True)

    def restore(self, env=None, **options):
        """A neighbour takes the old address first."""
        self.neighbour = self.docker.client.containers.run(self.docker.load("pause").name, detach=True)
        self.container, _ = self.docker.start_job(self.name, self.env | (env or {}), **self.options | options)
        assert self.job.token() == self.token, "the job started afresh"
        assert self.address != self._left

    def log(self, event=None):
        return [line for line in self.node.log(event=event) if line.get("job") == f"moby/{self.name}"]

    def complaints(self):
        return [line["event"] for line in self.log() if line["level"] != "INFO"]
