"""What TARDIS_CPU_BASELINE costs a job's own work."""

import os

from integration.bench.stage import Stage
from integration.testbed import cpuid

_WORK = """
import hashlib, lzma, subprocess
data = os.urandom(1 << 20)
def seconds(work, times):
    began = time.monotonic()
    for _ in range(times): work()
    return time.monotonic() - began
"""
_FIGURES = {
    "SHA-256": "seconds(lambda: hashlib.sha256(data).digest(), 512)",
    "xz": "seconds(lambda: lzma.compress(data, preset=0), 8)",
    "a loop in Python": "seconds(lambda: sum(i * i for i in range(100_000)), 100)",
    "200 commands": "seconds(lambda: subprocess.run(['true']), 200)",
}


def work(stage: Stage, level: str) -> dict:
    cpuid.install(stage.node)
    job = stage.containerd.start_job(name := os.urandom(3).hex(), {"TARDIS_CPU_BASELINE": level})
    job.do(_WORK)
    figures = {figure: job.ask(code, 300) for figure, code in _FIGURES.items()}
    stage.containerd.remove(name)
    return figures
