"""A stock Docker on a node, driven from the host with the `docker` package."""

import contextlib
import json
from collections.abc import Mapping

import docker
from docker.models.containers import Container

from integration.testbed import images
from integration.testbed.cache import TestbedError
from integration.testbed.images import Image
from integration.testbed.job import CONTROL, Job
from integration.testbed.waiting import wait_for

SOCKET = "/run/docker.sock"
# `docker checkpoint` is experimental. Without iptables, Docker's own proxy serves published ports.
# Unless it is given a resolver, Docker writes a public one into each container's resolv.conf.
CONFIG = {"experimental": True, "iptables": False, "ip6tables": False, "dns": ["127.0.0.1"]}


class Docker:
    """`Docker(node).start()`. Tardis is registered by `tardis install`. The daemon ends with its node."""

    client: docker.DockerClient

    def __init__(self, node, config: Mapping[str, object] | None = None) -> None:
        self.node = node
        self._loaded: dict[str, Image] = {}
        node.write("/etc/docker/daemon.json", json.dumps({**CONFIG, **(config or {})}))
        node.run("tardis", "install", "--engine=docker")

    def start(self) -> "Docker":
        self._daemon = self.node.spawn("dockerd", log="/var/log/dockerd.log")
        wait_for(self._connect, "dockerd to answer", 120)
        return self

    def stop(self) -> None:
        """Stop the daemon, which stops its containers."""
        self.client.close()
        self._daemon.stop(120)

    def load(self, image: str | Image) -> Image:
        """Import an image, unless its name already stands for it."""
        image = images.get(image)
        if self._loaded.get(image.name) != image:
            with image.archive.open("rb") as archive:
                self.client.images.load(archive)
            self._loaded[image.name] = image
        return image

    def create(
        self, name: str, env: Mapping[str, object] | None = None, image: str | Image = "python", **options
    ) -> Container:
        """An enabled container that `job(name)` talks to. Takes the options of `containers.create`."""
        self.job(name)
        options = {"runtime": "tardis", **options}
        options["volumes"] = [f"{_control(name)}:{CONTROL}", *options.get("volumes", ())]
        environment = {"TARDIS_ENABLE": "1", **(env or {})}
        return self.client.containers.create(
            self.load(image).name, name=name, environment=environment, **options
        )

    def start_job(
        self, name: str, env: Mapping[str, object] | None = None, **options
    ) -> tuple[Container, Job]:
        """Run the standard job, and return once it answers. Takes the options of `create`."""
        container, job = self.create(name, env, **options), self.job(name)
        container.start()
        job.token()
        return container, job

    def job(self, name: str) -> Job:
        """The handle of a job. It stays good when a container of that name is made again."""
        return Job(self.node.path(_control(name)))

    def _connect(self) -> bool:
        if self._daemon.poll() is not None:
            raise TestbedError(f"dockerd exited:\n{self._daemon.output()[-4000:]}")
        with contextlib.suppress(docker.errors.DockerException):
            self.client = docker.DockerClient(f"unix://{self.node.path(SOCKET)}", timeout=180)
            return True
        return False


def _control(name: str) -> str:
    return f"/var/tmp/control/{name}"
