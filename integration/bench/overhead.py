"""What Tardis costs when it is not checkpointing, and how much memory it needs when it is."""

import contextlib
import json
import re
import threading
import time
from collections.abc import Iterator

from integration.bench.stage import MIB, Stage
from integration.scenes import agent_pid
from integration.testbed import images

_ROOT = "--root", "/run/containerd/runc/default"
IDLE_CONTAINERS, IDLE_SECONDS = 100, 60


@contextlib.contextmanager
def bystander(stage: Stage) -> Iterator[None]:
    stage.containerd.run("bystander", ["sleep", "1000000"], image="busybox")
    yield
    stage.containerd.remove("bystander")


def pass_through(stage: Stage, runtime: str) -> dict:
    image = stage.containerd.load(images.without_variables("busybox", "plain")).name
    return {
        "ctr run --rm": stage.timed("ctr", "run", "--rm", f"--runc-binary={runtime}", image, "brief", "true"),
        "state": stage.timed(runtime, *_ROOT, "state", "bystander"),
        "ps": stage.timed(runtime, *_ROOT, "ps", "--format", "json", "bystander"),
        "exec": stage.timed(runtime, *_ROOT, "exec", "bystander", "true"),
    }


def execs(stage: Stage, runtime: str, *variables: str) -> dict:
    """In an enabled container, with the process in a file as engines give it."""
    stage.containerd.run("enabled", ["sleep", "1000000"], {"TARDIS_ENABLE": 1}, image="busybox")
    figures, call = {}, f"{runtime} {' '.join(_ROOT)} exec --process /run/process.json enabled"
    for figure, words in ("true", "true"), ("1 GiB of output", "dd if=/dev/zero bs=64k count=16384"):
        process = {"args": words.split(), "cwd": "/", "env": ["PATH=/bin", *variables]}
        stage.node.write("/run/process.json", json.dumps(process))
        figures[figure] = stage.timed("bash", "-o", "pipefail", "-c", f"{call} | cat >/dev/null")
    stage.containerd.remove("enabled")
    return figures


def _memory(stage: Stage, pid: object, kind: str) -> int:
    lines = stage.node.path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
    return sum(int(line.split()[1]) << 10 for line in lines if line.startswith(f"{kind}:"))


def with_peak_memory(stage: Stage, measure, programs: str = "bin/tardis-") -> dict:
    """Adds the peak, over samples 0.1 s apart, of the summed PSS of the Pythons that run `programs`.

    By default those are the wrappers, the hooks and their workers.
    """
    peak, done = 0, threading.Event()

    def sample() -> None:
        nonlocal peak
        while not done.wait(0.1):
            total = 0
            for process in stage.node.path("/proc/.").glob("[0-9]*"):
                with contextlib.suppress(OSError):
                    words = (process / "cmdline").read_text(errors="replace").split("\0")
                    if "python" in words[0] and any(re.search(programs, word) for word in words[1:4]):
                        total += _memory(stage, process.name, "Pss")
            peak = max(peak, total)

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        figures = measure()
    finally:
        done.set()
        sampler.join()
    return figures | {"peak MiB": peak / MIB}


def idle_agent(stage: Stage) -> dict:
    ids = [f"idle-{number}" for number in range(IDLE_CONTAINERS)]
    for id in ids:
        stage.containerd.run(id, ["sleep", "1000000"], {"TARDIS_ENABLE": 1}, image="busybox")
    agent = agent_pid(stage.node)
    [ctr] = stage.node.run("pgrep", "-x", "ctr").stdout.split()
    time.sleep(15)
    figures = {
        "% of a core": 100 * stage.cpu_share([agent, ctr], IDLE_SECONDS),
        "agent RSS MiB": _memory(stage, agent, "Rss") / MIB,
        "with ctr, PSS MiB": sum(_memory(stage, pid, "Pss") for pid in (agent, ctr)) / MIB,
    }
    for id in ids:
        stage.containerd.remove(id)
    return figures
