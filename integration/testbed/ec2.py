"""A stand-in for EC2 whose instances are nodes. They share one network, with loopback and no route out.

with Cloud() as cloud:
    a, b = cloud.launch("a"), cloud.launch("b", zone="us-east-1b")
    a.containerd.start_job("job", {"TARDIS_ENABLE_MANAGED_EBS": 1, "TARDIS_MANAGED_EBS_SIZE_GB": 1})
"""

import contextlib
import functools
import http.client
import json
import os

from integration.testbed import ec2_disks
from integration.testbed.cache import TestbedError
from integration.testbed.containerd import Containerd
from integration.testbed.metadata import Metadata
from integration.testbed.network import network_of
from integration.testbed.node import Node, wait_for

DIRECTORY = "/var/tmp/ec2"
REQUESTS = "/var/tmp/ebs-requests"
PYTHON = "/opt/tardis/bin/python"


class Refused(Exception):
    """The provider raised an error."""

    def __init__(self, reason, message):
        super().__init__(f"{reason}: {message}")
        self.reason = reason


class Cloud:
    def __enter__(self):
        self._instances = []
        with contextlib.ExitStack() as stack:
            self.node = stack.enter_context(Node("cloud"))
            port = self.node.path(f"{DIRECTORY}/port")
            port.parent.mkdir()
            command = PYTHON, "-B", "-m", "integration.testbed.ec2_server", DIRECTORY
            self._server = self.node.spawn("env", "--chdir=/src", *command)
            self._port = int(
                wait_for(lambda: self._is_up() and port.exists() and port.read_text(), "EC2", 120)
            )
            self.url = f"http://127.0.0.1:{self._port}"
            self._nodes = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._nodes.close()

    def launch(self, name, zone="us-east-1a", hibernation=False):
        id = self.control("launch", zone=zone, hibernation=hibernation)
        disks = self.node._scratch / "disk" / DIRECTORY.lstrip("/") / id
        node = self._nodes.enter_context(Node(name, binds={disks: "/ec2"}, netns=self.node.netns))
        node.run("mount", "--bind", "/ec2/block", "/sys/block")
        for disk in ec2_disks.NAMES:
            node.path(f"/dev/{disk}").symlink_to(f"/ec2/dev/{disk}")
        self._instances.append(Instance(self, id, node, Metadata(self.node, "aws", id, zone, key=id).start()))
        return self._instances[-1]

    def volumes(self, job):
        return [each for each in self.inventory()["volumes"] if each["tags"].get("tardis:job") == job]

    def snapshots(self, job):
        return [each for each in self.inventory()["snapshots"] if each["tags"].get("tardis:job") == job]

    def calls(self, instance=None):
        """The actions that were called since `reset`."""
        return [
            action for caller, action in self.inventory()["calls"] if not instance or caller == instance.id
        ]

    def image(self, id):
        """The path of a volume's disk on the cloud's own node."""
        return f"{DIRECTORY}/{id}.img"

    def hold(self, *kinds):
        """Until the next `hold`, let no create, attach, detach, snapshot, modify or listing finish."""
        self.control("hold", kinds=kinds)

    def fail(self, action, code, status=400, times=-1, after=False):
        """Answer with an error, or with `hang` or `page`. With `after` the call is carried out first."""
        self.control("fail", action=action, code=code, status=status, times=times, after=after)

    def reset(self):
        """End all holds, faults and settings. Fails if anyone has done what would harm a real volume."""
        for instance in self._instances:
            if instance.node.alive:
                instance.configure()
        abuses = self.inventory()["abuses"]
        self.control("reset")
        assert not abuses, "\n".join(abuses)

    def inventory(self):
        return self.control("inventory")

    def control(self, name, **arguments):
        """Call a method of the server's `Ec2`."""
        connection = http.client.HTTPConnection("127.0.0.1", self._port, timeout=60)
        with network_of(self.node), contextlib.closing(connection):
            connection.request("POST", "/control", json.dumps([name, arguments]))
            response = connection.getresponse()
            if response.status != 200:
                raise TestbedError(f"{name} failed:\n{self._server.output()[-4000:]}")
            return json.load(response)

    def _is_up(self):
        if self._server.poll() is not None:
            raise TestbedError(f"the EC2 stand-in exited:\n{self._server.output()[-4000:]}")
        return True


class Instance:
    def __init__(self, cloud, id, node, metadata):
        self.cloud, self.id, self.node, self.metadata = cloud, id, node, metadata
        self.configure()

    def configure(self, **settings):
        endpoints = {"ec2_url": self.cloud.url, "metadata_url": self.metadata.url}
        self.node.configure(**{"metrics_address": "off", **endpoints, **settings})

    @functools.cached_property
    def containerd(self):
        return Containerd(self.node).start()

    def die(self, state="terminated", stuck=False):
        """As in a power cut: what has not reached a volume is lost."""
        self.cloud.control("set_state", instance=self.id, state=state, stuck=stuck)
        self.node.close()

    def mount_point(self, job):
        return f"/var/lib/tardis/ebs/default/{job}"

    def is_mounted(self, job):
        return f" {self.mount_point(job)} " in self.node.path("/proc/1/mountinfo").read_text()

    def file(self, job, name="data"):
        return self.node.path(f"{self.mount_point(job)}/{name}")

    def begin(self, action, job="", gib=1, orphan=None, crash_after=0, env=None, **settings):
        """Start the provider's `action`, or `find` or `remove` of orphans. Returns a function that waits."""
        request = {"action": action, "job": job, "gib": gib, "orphan": orphan, "overrides": settings}
        name = f"{self._requests}/{os.urandom(8).hex()}"
        self.node.write(
            f"{name}.request", json.dumps(request | {"crash_after": crash_after, "env": env or {}})
        )

        def result():
            wait_for(self.node.path(f"{name}.reply").exists, f"{action} to end", 150)
            reply = json.loads(self.node.path(f"{name}.reply").read_text())
            if "reason" in reply:
                raise Refused(reply["reason"], reply["error"])
            return reply["value"]

        return result

    def do(self, action, job="", **options):
        """With `crash_after`, returns the step after which it crashed, or None if it ran to its end."""
        return self.begin(action, job, **options)()

    @functools.cached_property
    def _requests(self):
        self.node.path(REQUESTS).mkdir()
        self.node.spawn(PYTHON, "-P", "/src/integration/testbed/ec2_driver.py", REQUESTS)
        return REQUESTS
