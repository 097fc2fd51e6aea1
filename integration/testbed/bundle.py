"""Bundles for bare runc, with no engine above it."""

import contextlib
import json
from collections.abc import Iterator, Mapping, Sequence

from integration.testbed import images
from integration.testbed.job import CONTROL, Job
from integration.testbed.waiting import wait_for


def make_bundle(
    node,
    directory: str,
    image: str | images.Image = "python",
    command: Sequence[str] | None = None,
    env: Mapping[str, str] | None = None,
    overlay: bool = True,
) -> dict:
    """Write a bundle on the node and return its configuration. DIRECTORY/control is mounted for a `Job`.

    An overlay needs a `directory` under /var/lib, /var/tmp or /tmp.
    """
    image = images.get(image)
    images.unpack(node, image, f"{directory}/rootfs", overlay)
    node.run("mkdir", "-p", f"{directory}/control")
    node.run("runc", "spec", "--bundle", directory)
    config = json.loads(node.path(f"{directory}/config.json").read_text())
    config["root"]["readonly"] = False
    config["process"].update(terminal=False, args=list(command or image.command))
    variables = {**images.VARIABLES, **(env or {})}
    config["process"]["env"] += [f"{name}={value}" for name, value in variables.items()]
    control = {"type": "bind", "source": f"{directory}/control", "options": ["rbind", "rw"]}
    config["mounts"].append({"destination": CONTROL, **control})
    node.write(f"{directory}/config.json", json.dumps(config, indent=2))
    return config


@contextlib.contextmanager
def slow_dumps(node, seconds: int = 3) -> Iterator[None]:
    """Inside this block, each dump on the node takes that much longer, under any engine."""
    script = f'#!/bin/sh\n[ "$CRTOOLS_SCRIPT_ACTION" != pre-dump ] || sleep {seconds}\n'
    node.write("/etc/criu/slow", script, mode=0o755)
    node.write("/etc/criu/runc.conf", "action-script /etc/criu/slow\n")
    try:
        yield
    finally:
        node.path("/etc/criu/runc.conf").unlink()


class Bundle:
    """The standard job's bundle, in `parent`/ID, and the calls that concern its container."""

    def __init__(
        self,
        node,
        id: str,
        env: Mapping[str, str] | None = None,
        parent: str = "/var/tmp/bundles",
        runtime: str = "tardis-runc",
        **options,
    ) -> None:
        """Takes the options of `make_bundle` too."""
        self.node, self.id, self.runtime = node, id, runtime
        self.path = f"{parent}/{id}"
        make_bundle(node, self.path, env={"TARDIS_ENABLE": "1", **(env or {})}, **options)
        self.job = Job(node.path(f"{self.path}/control"))

    def config(self) -> dict:
        return json.loads(self.node.path(f"{self.path}/config.json").read_text())

    @contextlib.contextmanager
    def editing(self) -> Iterator[dict]:
        yield (config := self.config())
        self.node.write(f"{self.path}/config.json", json.dumps(config))

    def runc(self, *args: object, **options):
        """Call the runtime, with the options of `Node.run`."""
        return self.node.run(self.runtime, *args, **options)

    def detach(self, *args: object, **options):
        """Call `run --detach`, or what `args` say. CRIU can save /dev/null, but no file of the host's."""
        argv = [self.runtime, f"--log={self.path}/runc.log", *(args or ("run", "--detach"))]
        argv += ["--bundle", self.path, self.id]
        script = f'"$@" >/dev/null 2>&1 || {{ code=$?; tail -n 1 {self.path}/runc.log >&2; exit $code; }}'
        return self.node.run("sh", "-c", script, "sh", *argv, **options)

    def foreground(self, *flags: object):
        """Start `run` without --detach, and return its process."""
        return self.node.spawn(self.runtime, "run", *flags, "--bundle", self.path, self.id)

    def status(self) -> str | None:
        """What `runc state` says, or None if runc does not know the container."""
        state = self.runc("state", self.id, check=False)
        return None if state.returncode else json.loads(state.stdout)["status"]

    def wait_stopped(self) -> None:
        wait_for(lambda: self.status() in ("stopped", None), f"container {self.id} to stop")

    def renew_layer(self) -> None:
        """Give the bundle an empty writable layer, as a new container has."""
        rootfs = f"{self.path}/rootfs"
        self.node.run("umount", rootfs)
        self.node.run("rm", "-r", f"{rootfs}.upper", f"{rootfs}.work")
        images.unpack(self.node, "python", rootfs)
