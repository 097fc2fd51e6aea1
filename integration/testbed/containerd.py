"""A stock containerd on a node, driven through `ctr`."""

import re
import subprocess
from collections.abc import Mapping, Sequence

from integration.testbed import images
from integration.testbed.cache import TestbedError
from integration.testbed.images import Image
from integration.testbed.job import CONTROL, Job
from integration.testbed.waiting import wait_for

SOCKET = "/run/containerd/containerd.sock"
CONFIG = """\
version = 3
disabled_plugins = [
  "io.containerd.grpc.v1.cri",
  "io.containerd.cri.v1.images",
  "io.containerd.cri.v1.runtime",
]
"""


class Containerd:
    """`Containerd(node).start()`. The daemon ends with its node, if it is not stopped before."""

    import_flags = ("--local",)

    def __init__(self, node, config: str = CONFIG, namespace: str = "default") -> None:
        self.node = node
        self.namespace = namespace
        self._config = config
        self._daemon = None
        self._loaded: dict[str, Image] = {}

    def __enter__(self) -> "Containerd":
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> "Containerd":
        if self._daemon is None:
            self.node.write("/etc/containerd/config.toml", self._config)
        self._daemon = self.node.spawn("containerd", log="/var/log/containerd.log")
        wait_for(self._answers, "containerd to answer", 120)
        return self

    def stop(self) -> None:
        """Stop the daemon. Its containers run on."""
        self._daemon.stop()

    def kill(self) -> None:
        self._daemon.kill()
        self._daemon.wait()

    def restart(self) -> None:
        self.stop()
        self.start()

    def ctr(self, *args: object, **options) -> subprocess.CompletedProcess[str]:
        """Run `ctr`, with the options of `Node.run`."""
        return self.node.run("ctr", "--namespace", self.namespace, *args, **options)

    def load(self, image: str | Image) -> Image:
        """Import an image, unless its name already stands for it."""
        image = images.get(image)
        if self._loaded.get(image.name) != image:
            images.load(
                self.node, image, "ctr", "--namespace", self.namespace, "images", "import", *self.import_flags
            )
            self._loaded[image.name] = image
        return image

    def run(
        self,
        id: str,
        command: Sequence[str] = (),
        env: Mapping[str, object] | None = None,
        image: str | Image = "python",
        flags: Sequence[str] = (),
        runtime: str = "tardis-runc",
        **options,
    ) -> subprocess.CompletedProcess[str]:
        """Create and start a container in the background. Takes the options of `Node.run` too."""
        argv = ["run", "--detach", "--runc-binary", runtime, "--log-uri", f"file://{self._output(id)}"]
        argv += [f"--env={name}={value}" for name, value in (env or {}).items()]
        return self.ctr(*argv, *flags, self.load(image).name, id, *command, **options)

    def start_job(
        self,
        id: str,
        env: Mapping[str, object] | None = None,
        flags: Sequence[str] = (),
        enable: bool = True,
        **options,
    ) -> Job:
        """Run the standard job, and return once it answers. Takes the options of `run` too."""
        job = self.job(id)
        env = {**({"TARDIS_ENABLE": "1"} if enable else {}), **(env or {})}
        if self.run(id, env=env, flags=[*self.job_flags(id), *flags], **options).returncode == 0:
            job.token()
        return job

    def job(self, id: str) -> Job:
        """The handle of a job. It stays good when a container of that id is made again."""
        return Job(self.node.path(_control(id)))

    def job_flags(self, id: str) -> list[str]:
        """What `run` needs for the standard job to hear `job(id)`."""
        self.job(id)
        return ["--mount", f"type=bind,src={_control(id)},dst={CONTROL},options=rbind:rw"]

    def output(self, id: str) -> str:
        """What all containers of this id have printed."""
        log = self.node.path(self._output(id))
        return log.read_text(errors="replace") if log.exists() else ""

    def status(self, id: str) -> str | None:
        """CREATED, RUNNING, PAUSED or STOPPED; None if the container has no task."""
        rows = [line.split() for line in self.ctr("tasks", "list").stdout.splitlines()[1:]]
        return next((row[2] for row in rows if row[0] == id), None)

    def wait_stopped(self, id: str, timeout: float = 60) -> None:
        wait_for(lambda: self.status(id) in ("STOPPED", None), f"container {id} to stop", timeout)

    def restart_task(self, id: str) -> None:
        """Start a container that has ended again, on the writable layer that it has."""
        self.wait_stopped(id)
        self.ctr("tasks", "delete", id)
        self.ctr("tasks", "start", "--detach", "--log-uri", f"file://{self._output(id)}", id)

    def remove(self, id: str) -> int | None:
        """Delete the task, killing it if it runs, and the container. Return the task's exit code, if any."""
        status, code = self.status(id), None
        if status == "PAUSED":
            self.ctr("tasks", "resume", id)
        if status:
            deleted = self.ctr("tasks", "delete", *([] if status == "STOPPED" else ["--force"]), id)
            warning = re.search(r"non-zero exit code (\d+)", deleted.stderr)
            code = int(warning[1]) if warning else 0
        if id in self.ctr("containers", "list", "--quiet").stdout.split():
            self.ctr("containers", "delete", id)
        return code

    def _answers(self) -> bool:
        if self._daemon.poll() is not None:
            raise TestbedError(f"containerd exited:\n{self._daemon.output()[-4000:]}")
        return self.node.path(SOCKET).exists() and self.ctr("version", check=False).returncode == 0

    def _output(self, id: str) -> str:
        return f"/var/log/testbed/{self.namespace}/{id}.log"


def _control(id: str) -> str:
    return f"/var/tmp/control/{id}"
