"""Containers and execs as Guardian makes them."""

import itertools
import json
import os

from integration.testbed.bundle import Bundle
from integration.testbed.job import COMMAND, Job
from integration.testbed.node import wait_for

DEPOT = "/var/tmp/depot"
# Like Guardian's own, it has the kernel reap its children, and does nothing else.
REAPER = "-c", "import signal; signal.signal(signal.SIGCHLD, signal.SIG_IGN)\nwhile True: signal.pause()"
_numbers = itertools.count()


def container(node, handle, env=None, init=COMMAND[1:], **options):
    """Guardian mounts its init at /tmp/garden-init. By default that is the standard job, with a token."""
    bundle = Bundle(node, handle, env, DEPOT, command=["/tmp/garden-init", *init], **options)
    node.run("ln", "-s", "/usr/bin/python3", f"{bundle.path}/rootfs/tmp/garden-init")
    return bundle


def create(bundle, **options):
    flags = "--detach", "--no-new-keyring", "--pid-file", f"{bundle.path}/pidfile"
    return bundle.detach("--debug", "--log-format", "json", "run", *flags, **options)


def move(bundle):
    """Destroy the container, and make it anew with an empty layer."""
    bundle.runc("delete", "--force", bundle.id)
    bundle.renew_layer()
    bundle.node.run("ln", "-s", "/usr/bin/python3", f"{bundle.path}/rootfs/tmp/garden-init")
    create(bundle)


def job_in(bundle, name="work"):
    """The words that run the standard job beside the container's own, and that job."""
    bundle.node.run("mkdir", "-pm", "777", f"{bundle.path}/control/{name}")
    return ("python3", "/job.py", f"/control/{name}"), Job(bundle.job.control / name)


class Exec:
    """A command that `dadoo.py` runs. `process` has changes to the container's own."""

    def __init__(self, bundle, *words, env=(), **process):
        node, own = bundle.node, bundle.config()["process"]
        self._node, self._directory = node, f"{bundle.path}/processes/{next(_numbers)}"
        process = own | {"args": words, "env": [*own["env"], *env]} | process
        node.write(f"{self._directory}/process.json", json.dumps(process))
        os.mkfifo(self.path("input")), os.mkfifo(self.path("sizes"))
        self._dadoo = node.spawn("python3", "/src/integration/engines/dadoo.py", self._directory, bundle.id)
        self.input = self.path("input").open("wb", buffering=0)
        wait_for(lambda: self.path("started").exists() or self._dadoo.poll() is not None, "the exec")

    def path(self, name):
        return self._node.path(f"{self._directory}/{name}")

    def text(self, name="out"):
        return self.path(name).read_bytes().decode() if self.path(name).exists() else ""

    def await_text(self, text):
        wait_for(lambda: text in self.text(), f"{text!r} in the output")

    def kill(self, name):
        self._node.run("kill", f"-{name}", self.text("pidfile"))

    def wait(self):
        """Its exit code."""
        self._end()
        assert not self.text("refused"), self.text("log")
        return int(self.text("exitcode"))

    def refusal(self):
        """What runc exited with, and the last line of its log."""
        self._end()
        return int(self.text("refused")), json.loads(self.text("log").splitlines()[-1])["msg"]

    def _end(self):
        assert self._dadoo.wait(60) == 0, self._dadoo.output()
        self.input.close()
