"""A stock Podman on a node. It has no daemon, so there is nothing to start."""

import subprocess
from collections.abc import Mapping, Sequence

from integration.testbed import images
from integration.testbed.images import Image
from integration.testbed.job import CONTROL, Job

# A node has no systemd, and may not raise its limits to Podman's defaults.
CONFIG = """\
[containers]
default_ulimits = ["nofile=1024:1024", "nproc=4096:4096"]
log_driver = "k8s-file"
netns = "none"

[engine]
cgroup_manager = "cgroupfs"
events_logger = "file"
runtime = "runc"
"""


class Podman:
    """`Podman(node)`. `tardis install` registers the runtimes `tardis` and `tardis-runc`."""

    def __init__(self, node) -> None:
        self.node = node
        self._loaded: dict[str, Image] = {}
        node.write("/etc/containers/containers.conf.d/10-testbed.conf", CONFIG)
        node.run("tardis", "install", "--engine=podman")

    def podman(self, *args: object, **options) -> subprocess.CompletedProcess[str]:
        """Run `podman`, with the options of `Node.run`."""
        return self.node.run("podman", *args, **options)

    def load(self, image: str | Image) -> Image:
        """Import an image, unless its name already stands for it."""
        image = images.get(image)
        if self._loaded.get(image.name) != image:
            images.load(self.node, image, "podman", "load", "--input")
            self._loaded[image.name] = image
        return image

    def run(
        self,
        name: str,
        command: Sequence[str] = (),
        env: Mapping[str, object] | None = None,
        image: str | Image = "python",
        flags: Sequence[str] = (),
        runtime: str = "tardis-runc",
        **options,
    ) -> subprocess.CompletedProcess[str]:
        """Create and start a container in the background. Takes the options of `Node.run` too."""
        argv = [f"--runtime={runtime}", "run", "--detach", f"--name={name}"]
        argv += [f"--env={variable}={value}" for variable, value in (env or {}).items()]
        return self.podman(*argv, *flags, self.load(image).name, *command, **options)

    def start_job(
        self,
        name: str,
        env: Mapping[str, object] | None = None,
        flags: Sequence[str] = (),
        enable: bool = True,
        **options,
    ) -> Job:
        """Run the standard job, and return once it answers. Takes the options of `run` too."""
        job = self.job(name)
        env = {**({"TARDIS_ENABLE": "1"} if enable else {}), **(env or {})}
        flags = [f"--volume={_control(name)}:{CONTROL}", *flags]
        if self.run(name, env=env, flags=flags, **options).returncode == 0:
            job.token()
        return job

    def job(self, name: str) -> Job:
        """The handle of a job. It stays good when a container of that name is made again."""
        return Job(self.node.path(_control(name)))

    def id(self, name: str) -> str:
        """What runc and the Tardis log know the container by."""
        return self.podman("inspect", "--format={{.Id}}", name).stdout.strip()

    def wait(self, name: str) -> int:
        """Wait until the container has ended and Podman has cleaned up. Return its exit code."""
        code = int(self.podman("wait", name).stdout)
        self.podman("container", "cleanup", name)
        return code

    def remove(self, name: str) -> None:
        self.podman("rm", "--force", "--time=0", name)


def _control(name: str) -> str:
    return f"/var/tmp/control/{name}"
