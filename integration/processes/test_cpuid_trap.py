"""Code that asks the CPU itself, in a job with a baseline. Where that cannot be trapped, the job is tied."""

import contextlib
import json
import signal

import pytest

from integration.scenes import checkpoint, create, reasons
from integration.testbed import cpuid
from tardis.bundle import cpu, cpuid_trap

ENV = {"TARDIS_CPU_BASELINE": "x86-64-v2", "TARDIS_RESTORE": "patient"}
CAN_TRAP = cpuid_trap.is_possible()
# It asks in the first thread, in one that has blocked all signals and sleeps through moves, and in a child.
ASKS = (
    """
import ctypes, faulthandler, mmap, queue, signal, subprocess, threading
CODE = """
    + repr("""
import ctypes, mmap
page = mmap.mmap(-1, 4096, prot=7)
page.write(bytes.fromhex("53 b801000000 0fa2 89c8 5b c3"))
ask = ctypes.CFUNCTYPE(ctypes.c_uint)(ctypes.addressof(ctypes.c_char.from_buffer(page)))
sees_aes = lambda: bool(ask() >> 25 & 1)
""")
    + """
exec(CODE)
faulthandler.enable()
questions, answers = queue.Queue(), queue.Queue()
def serve():
    signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    while questions.get(): answers.put(sees_aes())
threading.Thread(target=serve, daemon=True).start()
def seen():
    questions.put(1)
    child = subprocess.check_output([sys.executable, '-c', CODE + 'print(sees_aes())'])
    return {sees_aes(), answers.get(), child == b'True\\n'}
"""
)


@pytest.fixture(scope="module", autouse=True)
def libraries(node):
    cpuid.install(node)


@contextlib.contextmanager
def lacking(node, flag):
    node.sh(f"sed 's/ {flag} / /' /proc/cpuinfo >/run/cpuinfo; mount --bind /run/cpuinfo /proc/cpuinfo")
    try:
        yield
    finally:
        node.run("umount", "/proc/cpuinfo")


def is_held_back_without_aes(containerd, name):
    with lacking(containerd.node, "aes"):
        made = create(containerd, name, ENV)
    return made.returncode != 0 and "lacks features" in made.stderr


def test_a_job_goes_to_a_lesser_cpu_only_if_it_has_never_seen_more(containerd, node, name):
    token = (job := containerd.start_job(name, ENV)).token()
    job.do(ASKS)
    for _ in range(2):
        assert job.ask("token, seen()") == (token, {not CAN_TRAP})
        checkpoint(containerd, name)
        assert is_held_back_without_aes(containerd, name) != CAN_TRAP
        job = containerd.job(name) if CAN_TRAP else containerd.start_job(name, ENV)
    assert job.ask("token, seen()") == (token, {not CAN_TRAP})

    # A real fault still ends it.
    job.do("threading.Timer(0.1, ctypes.string_at, [0]).start()")
    containerd.wait_stopped(name)
    assert containerd.remove(name) == 128 + signal.SIGSEGV


@pytest.mark.parametrize("cleared", ["LD_PRELOAD", "GLIBC_TUNABLES"])
def test_a_process_without_its_variables_ties_the_job_to_its_cpu(containerd, node, name, cleared):
    job = containerd.start_job(name, ENV)
    job.do(ASKS)
    job.do(f"other = subprocess.Popen(['env', '{cleared}=', 'python3', '-c', 'input()'], stdin=-1)")
    [checked] = json.loads(node.run("tardis", "check", name, "--json").stdout)
    assert [(each["kind"], each["verdict"]) for each in checked["findings"]] == [("cpu", "note")]
    checkpoint(containerd, name)
    assert is_held_back_without_aes(containerd, name)

    containerd.start_job(name, ENV).do("other.kill(); other.wait()")
    checkpoint(containerd, name)
    assert is_held_back_without_aes(containerd, name) != CAN_TRAP
    containerd.remove(name)


def test_a_job_that_has_run_where_nothing_traps_stays_tied(containerd, node, name):
    token = containerd.start_job(name, ENV).token()
    checkpoint(containerd, name)
    with lacking(node, "cpuid_fault"):
        containerd.start_job(name, ENV).do(ASKS)
        assert containerd.job(name).ask("sees_aes()")
        checkpoint(containerd, name)
    assert containerd.start_job(name, ENV).token() == token
    checkpoint(containerd, name)
    assert is_held_back_without_aes(containerd, name)


def test_a_job_that_dies_of_an_illegal_instruction_keeps_its_checkpoint_for_a_cpu_like_its_first(
    containerd, node, name
):
    token = (job := containerd.start_job(name, ENV)).token()
    job.do(f"{ASKS}\nsteps = [1]")
    checkpoint(containerd, name)
    if CAN_TRAP:
        with lacking(node, "aes"):
            # As in a program that was built for the first CPU.
            containerd.start_job(name, ENV).do("page[:2] = b'\\x0f\\x0b'; threading.Timer(0.1, ask).start()")
            containerd.wait_stopped(name)
            assert containerd.remove(name) == 128 + signal.SIGILL
        assert reasons(node, name, "restore.crashed") == ["illegal_instruction"]
    assert is_held_back_without_aes(containerd, name)
    assert containerd.start_job(name, ENV).ask("token, steps") == (token, [1])
    containerd.remove(name)


@pytest.mark.parametrize(
    ("script", "said"),
    [
        ("java -XX:+PrintFlagsFinal -version 2>&1 | awk '$2 == \"UseAVX\" { print $4 }'", "0"),
        ('node -e \'new (require("worker_threads").Worker)("console.log(6 * 7)", { eval: true })\'', "42"),
        ("sh -c 'kill -SEGV $$'; echo $?", "139"),
    ],
    ids=["java", "node", "a signal that is sent"],
)
def test_programs_that_handle_faults_themselves_run_under_it(node, script, said):
    node.run("cp", "/opt/tardis/lib/tardis/x86-64-v2.so", path := cpuid_trap.inside("x86-64-v2"))
    env = {
        "LD_AUDIT": path,
        "LD_PRELOAD": path,
        "GLIBC_TUNABLES": cpu.variables("x86-64-v2")["GLIBC_TUNABLES"],
    }
    found = node.run("sh", "-c", script, env=env).stdout.strip()
    assert found == said or (said == "0" and found.isdigit() and not CAN_TRAP)
