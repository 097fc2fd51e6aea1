"""Jobs that go wrong if their files are newer than their memory. Each works in a directory of its own.

A generator's step does one piece of work and asserts on its files. The standard job is given this as text.
"""

import itertools
import json
import os
import subprocess
import threading
import time
from pathlib import Path


def appends_by_reopening(here):
    for step in itertools.count():
        subprocess.run(["sh", "-c", f"echo {step} >>{here}/results"], check=True)
        assert (here / "results").read_text().split() == [str(n) for n in range(step + 1)]
        yield


def keeps_a_log_open(here):
    with open(here / "log", "ab", 0) as log:
        for step in itertools.count(1):
            log.write(b".")
            assert (here / "log").read_bytes() == b"." * step
            yield


def updates_in_place(here):
    fd = os.open(here / "total", os.O_RDWR | os.O_CREAT)
    for step in itertools.count():
        assert int.from_bytes(os.pread(fd, 8, 0)) == step
        os.pwrite(fd, (step + 1).to_bytes(8), 0)
        yield


def replaces_its_state(here):
    (here / "state").write_text("[]")
    for step in itertools.count():
        state = json.loads((here / "state").read_text())
        assert state == list(range(step))
        (here / "state.new").write_text(json.dumps([*state, step]))
        (here / "state.new").rename(here / "state")
        yield


def consumes_its_steps(here):
    (here / "step-0").write_text("data")
    for step in itertools.count():
        (here / f"step-{step + 1}").write_text((here / f"step-{step}").read_text())
        (here / f"step-{step}").unlink()
        assert [path.read_text() for path in here.glob("step-*")] == ["data"]
        yield


def makes_numbered_directories(here):
    for step in itertools.count():
        (here / f"round-{step}").mkdir()
        yield


def publishes_shards(here):
    for step in itertools.count():
        with open(here / f"{step}.tmp", "xb", 0) as draft:
            yield
            draft.write(b"data")
        (here / f"{step}.tmp").rename(here / f"{step}.shard")
        assert [path.stat().st_size for path in here.glob("*.shard")] == [4] * (step + 1)


def publishes_by_a_link(here):
    fd = os.open(here / "draft", os.O_RDWR | os.O_CREAT | os.O_APPEND)
    os.link(here / "draft", here / "final"), os.unlink(here / "draft")
    for step in itertools.count(1):
        os.write(fd, b".")
        assert (here / "final").read_bytes() == b"." * step and not list(here.glob("link_remap*"))
        yield


def drains_a_queue(here):
    for step in itertools.count(1):
        name = min(os.listdir(here / "inbox"))
        (here / "inbox" / name).rename(here / "done" / name)
        assert len(os.listdir(here / "done")) == step
        yield


CASES = (
    *(appends_by_reopening, keeps_a_log_open, updates_in_place, replaces_its_state, consumes_its_steps),
    *(makes_numbered_directories, publishes_shards, publishes_by_a_link, drains_a_queue),
)
steps, failures, pause = [0], {}, threading.Lock()


def work(top):
    cases = {case.__name__: case(Path(top)) for case in CASES}
    while True:
        with pause:
            for name, case in cases.items():
                try:
                    next(case, None)
                except Exception as error:
                    failures[name] = repr(error)[:300]
            steps[0] += 1
        time.sleep(0.05)
