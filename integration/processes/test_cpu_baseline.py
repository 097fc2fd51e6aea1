"""TARDIS_CPU_BASELINE: what real programs make of it, and moves between two emulated CPUs."""

import itertools

import pytest

from integration.scenes import checkpoint, create, reasons
from integration.testbed import bucket, cpuid
from integration.testbed.containerd import Containerd
from integration.testbed.machine import Rack
from tardis.bundle import cpu, cpuid_trap

# Little of it has run before the first move, so its symbols are bound and its code is chosen after one.
WORK = """
import hashlib, lzma, math, zlib
lzma.compress(b'liblzma has now asked the CPU which CRC to use')
def work(seed):
    data = bytearray(hashlib.shake_128(bytes([seed])).digest(1 << 16)) * 8
    sums = hashlib.sha256(data).hexdigest(), zlib.crc32(zlib.decompress(zlib.compress(data)))
    assert lzma.decompress(lzma.compress(data, preset=0)) == data
    return [*sums, data.rfind(b'abc'), round(math.exp(math.sin(seed)), 9)]
"""
ACTIVE = "/lib64/ld-linux-x86-64.so.2 --help | grep -o 'x86-64-v. (supported'"


def held(node, level, *argv):
    return node.run(*argv, env=cpu.variables(level), check=False)


@pytest.mark.parametrize("level", cpu.levels_here())
def test_glibc_and_java_keep_to_the_level(node, level):
    supported = [line.split()[0] for line in held(node, level, "sh", "-c", ACTIVE).stdout.splitlines()]
    assert sorted(supported) == list(cpu.LEVELS[: cpu.LEVELS.index(level) + 1])
    chosen = held(node, level, "/lib64/ld-linux-x86-64.so.2", "--list-diagnostics").stdout
    assert f"preferred.AVX_Fast_Unaligned_Load={int(level != 'x86-64-v2'):#x}" in chosen
    java = held(node, level, "sh", "-c", "java -XX:+PrintFlagsFinal -version | grep -E ' Use(AVX|SHA) '")
    assert [line.split()[3] for line in java.stdout.splitlines()] == ["023"[cpu.LEVELS.index(level)], "false"]
    assert "warning" not in java.stdout + java.stderr


def test_only_a_job_that_started_under_it_is_held_and_an_older_cpu_is_refused(containerd, node, name):
    env = {"TARDIS_CPU_BASELINE": "x86-64-v2"}

    def move(variables):
        checkpoint(containerd, name)
        baseline = "x86-64-v2" in node.run("tardis", "inspect", name).stdout
        assert containerd.start_job(name, variables).token() == token
        return baseline

    for first, later in ({}, env), (env, {}):
        token = containerd.start_job(name, first).token()
        assert [move(later), move(later)] == [bool(first)] * 2
        containerd.remove(name)
        node.run("tardis", "rm", name)
    node.sh("sed 's/ sse4_2//' /proc/cpuinfo >/run/cpuinfo; mount --bind /run/cpuinfo /proc/cpuinfo")
    try:
        assert "below x86-64-v2" in create(containerd, name, env).stderr
    finally:
        node.run("umount", "/proc/cpuinfo")


@pytest.mark.slow
@pytest.mark.alone
@pytest.mark.timeout(3000)
def test_a_job_goes_to_an_older_cpu_only_if_the_newer_one_was_hidden_from_it():
    """Emulated CPUs cannot trap CPUID. The rack's own node has the real one."""
    exec(WORK, expected := {})
    with Rack([bucket.layer()]) as rack:
        machines = rack.boot("old", "Nehalem"), rack.boot("new", "Haswell")
        bucket.serve(rack.node)
        bucket.Proxy(rack.node, rack.address)
        for machine in rack.node, *machines:
            access = bucket.give_access(machine, rack.address)
            machine.configure(**access, store_url=bucket.URL, restore_timeout=900, claim_lease=120)
        cpuid.install(rack.node)
        real, old, new = (Containerd(machine).start() for machine in (rack.node, *machines))
        env = {"TARDIS_CPU_BASELINE": "x86-64-v2", "TARDIS_RESTORE": "required"}
        route = (real, old, new) if cpuid_trap.is_possible() else (old, new)
        token = (job := route[0].start_job("job", env)).token()
        job.do(WORK, 300)
        for seed, (here, there) in enumerate(itertools.pairwise(route)):
            checkpoint(here, "job")
            found = there.start_job("job", env).ask(f"token, work({seed})", 300)
            assert found == (token, expected["work"](seed))

        checkpoint(new, "job")
        assert create(old, "job", env).returncode
        assert reasons(old.node, "job", "restore.failed") == ["mismatch"]
