"""Saving and applying a layer, beside GNU tar and zstd. Runs on a node: bench.py [FILES [ROUNDS]]."""

import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict

from rig import Rig

TAR = "tar --format=pax --xattrs --xattrs-include='*' --sparse --numeric-owner"


def populate(root, count):
    """`count` files of 2 KiB and one of 128 MiB, each half random and half text."""
    noise, text = random.Random(0).randbytes, b"the quick brown fox jumps over the lazy dog\n" * 12_000
    for index in range(count):
        (directory := root / "data" / str(index // 100)).mkdir(parents=True, exist_ok=True)
        (directory / str(index)).write_bytes(noise(1024) + text[:1024])
    with open(root / "data/large", "wb") as file:
        for _ in range(128):
            file.write(noise(1 << 19) + text[: 1 << 19])


def measure(work):
    """Wall time, CPU time and peak memory of `work`, in a process of its own."""
    start = time.perf_counter()
    if not (pid := os.fork()):
        work()
        os._exit(0)
    _, status, usage = os.wait4(pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def shell(command):
    return lambda: subprocess.run(["bash", "-eo", "pipefail", "-c", command], check=True)


def main(count=10_000, rounds=5):
    results = defaultdict(list)
    with tempfile.TemporaryDirectory(dir="/var/tmp") as base, Rig(base) as rig:
        source, file = rig.container(), rig.store / "gnu.tar.zst"
        populate(source.root, count)
        for _ in range(rounds):
            ours, plain, full = rig.container(), rig.container(), rig.container()
            for name, work in {
                "save": lambda: rig.save(source),
                "tar | zstd -1": shell(f"tar -C {source.root} -c data | zstd -1 >{file}; sync {file}"),
                "apply": lambda ours=ours: rig.apply(ours),
                "zstd -d | tar -x": shell(f"zstd -d <{file} | tar -C {plain.root} -x"),
                "tar | zstd -1, pax": shell(f"{TAR} -C {source.root} -c data | zstd -1 >{file}; sync {file}"),
                "zstd -d | tar -x, pax": shell(f"zstd -d <{file} | {TAR} -C {full.root} -x"),
            }.items():
                results[name].append(measure(work))
    for name, runs in results.items():
        wall, cpu, memory = map(statistics.median, zip(*runs, strict=True))
        print(f"{name:24}{wall:7.3f} s wall{cpu:7.3f} s CPU{memory:5.0f} MiB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
