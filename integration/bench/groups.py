"""What a group costs: its freeze beside a member's alone, and the rate between members after a move."""

import os
from functools import cache

from integration.bench.stage import TICK, Stage
from integration.groups.members import Group
from integration.testbed.docker import Docker

COUNT, BALLAST_MIB, SENT_GIB = 8, 64, 4
_SINK = """
def sink():
    buffer = bytearray(1 << 20)
    while bulk.recv_into(buffer): pass
bulk = server.accept()[0]; threading.Thread(target=sink, daemon=True).start()
"""
_SEND = f"""
began, block = time.monotonic(), bytes(1 << 20)
for _ in range({SENT_GIB} << 10): bulk.sendall(block)
seconds = time.monotonic() - began
"""


@cache
def _docker(stage: Stage) -> Docker:
    return Docker(stage.node).start()


def frozen(stage: Stage, is_group: bool) -> dict:
    """The longest freeze of any member, at a timed checkpoint after the first."""
    docker, name = _docker(stage), os.urandom(3).hex()
    if is_group:
        jobs = Group(docker, name, COUNT).jobs
    else:
        jobs = [docker.start_job(f"{name}-0", {"TARDIS_JOB": f"{name}-0"})[1]]
    for job in jobs:
        job.do(f"ballast = os.urandom({BALLAST_MIB} << 20); globals().get('ring', {{}})['pause'] = 0.05")
    stage.timed(*(save := ("tardis", "checkpoint", "--leave-running", f"{name}-0")))
    for job in jobs:
        job.do(TICK)
    stage.timed(*save)
    figures = {"frozen": max(job.ask("gap") for job in jobs)}
    _clear(docker)
    return figures


def traffic(stage: Stage, is_moved: bool) -> dict:
    """One TCP connection, which is open through the move of both members."""
    group = Group(_docker(stage), os.urandom(3).hex())
    one, other = group.jobs
    one.do(f"bulk = socket.create_connection(({group.ring.addresses[1]!r}, 7000)); ring['pause'] = 1")
    other.do(f"ring['pause'] = 1\n{_SINK}")
    if is_moved:
        group.stop(0, 1)
        group.neighbour(), group.neighbour()
        group.start(0, 1)
        group.ring.check()
    stage.settle()
    one.do(_SEND)
    figures = {f"{SENT_GIB} GiB": one.ask("seconds")}
    _clear(group.docker)
    return figures


def _clear(docker: Docker) -> None:
    for container in docker.client.containers.list(all=True):
        container.remove(force=True)
