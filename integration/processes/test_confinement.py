"""A restored container is confined as it was, and its terminal works."""

import pytest

from integration.cycles import complaints, cycles, memory_limit_holds, user_namespace
from integration.scenes import reasons
from integration.testbed.node import wait_for

CONFINEMENT = """[
    line for line in Path('/proc/self/status').read_text().splitlines()
    if line.startswith(('Uid', 'Gid', 'Groups', 'Cap', 'NoNewPrivs', 'Seccomp', 'Umask'))
], Path('/proc/self/limits').read_text(), Path('/proc/self/uid_map').read_text()"""
ERRNO = """
def errno_of(call):
    try: call()
    except OSError as error: return error.strerror
"""
# An engine's client in a terminal: what is written to the FIFO is typed, and what it shows is printed.
TERMINAL = 'exec 3<>"$1"; shift; exec python3 -c "import pty, sys; pty.spawn(sys.argv[1:])" "$@" <&3'


@pytest.fixture(autouse=True)
def removed(containerd, name):
    yield
    containerd.remove(name)


def test_a_read_only_root_and_seccomp_stay(containerd, node, name):
    flags = ["--read-only", "--seccomp"]
    job = containerd.start_job(name, flags=flags)
    job.do(ERRNO + "Path('/run/note').write_text(token)")
    before = job.ask(CONFINEMENT)
    assert "Seccomp:\t2" in before[0]
    for _ in cycles(containerd, name, flags=flags):
        assert job.ask(CONFINEMENT) == before
        assert job.ask("errno_of(Path('/new').touch)") == "Read-only file system"
        assert job.ask("errno_of(lambda: os.unshare(os.CLONE_NEWUSER))") == "Operation not permitted"
        assert job.ask("Path('/run/note').read_text() == token")
        assert job.ask("Path('/proc/keys').is_char_device(), os.listdir('/sys/firmware')") == (True, [])
    assert complaints(node, name) == []


def test_the_memory_limit_of_the_new_container_holds(containerd, name):
    memory_limit_holds(containerd, name)


def test_a_user_that_is_not_root_in_a_user_namespace(containerd, node, name):
    flags = [*user_namespace(node), "--user", "1000:1000"]
    job = containerd.start_job(name, flags=flags)
    job.do(ERRNO + "mine = open('/tmp/mine', 'w', buffering=1)")
    before = job.ask(CONFINEMENT)
    for number in cycles(containerd, name, flags=flags):
        assert job.ask(CONFINEMENT) == before
        assert job.ask("os.getuid(), os.stat('/tmp/mine')[4:6]") == (1000, (1000, 1000))
        assert job.ask("errno_of(Path('/new').touch)") == "Permission denied"
        job.do(f"print({number}, file=mine)")
    assert job.ask("Path('/tmp/mine').read_text()") == "1\n2\n"
    assert complaints(node, name) == []


def in_a_terminal(containerd, name):
    """Run the job with `ctr run -t`, and check that its terminal works in both directions."""
    node, job = containerd.node, containerd.job(name)
    keys = node.run("mktemp", "-u").stdout.strip()
    node.run("mkfifo", keys)
    run = ["ctr", "run", "--tty", "--runc-binary", "tardis-runc", "--env", "TARDIS_ENABLE=1"]
    image = containerd.load("python").name
    ctr = node.spawn("sh", "-c", TERMINAL, "sh", keys, *run, *containerd.job_flags(name), image, name)
    token = job.token()
    assert job.ask("[os.isatty(fd) for fd in range(3)], os.tcgetpgrp(0)") == ([True] * 3, 1)
    job.do("print('shown', token)")
    wait_for(lambda: f"shown {token}" in ctr.output(), "the job's output in the terminal")
    node.path(keys).write_text("typed\n")
    assert job.ask("input()") == "typed"
    return ctr, token


def end_with_a_checkpoint(containerd, name, ctr):
    containerd.ctr("tasks", "checkpoint", name, check=False)  # It races the delete by the other ctr.
    gone(containerd, name, ctr)


def gone(containerd, name, ctr):
    ctr.wait()
    containerd.remove(name)


def test_a_terminal_comes_back(containerd, node, name):
    ctr, token = in_a_terminal(containerd, name)
    for _ in range(2):
        end_with_a_checkpoint(containerd, name, ctr)
        ctr, again = in_a_terminal(containerd, name)
        assert again == token
    containerd.job(name).exit()
    gone(containerd, name, ctr)
    assert complaints(node, name) == []


def test_a_fresh_start_after_a_failed_restore_has_its_terminal(containerd, node, name):
    ctr, token = in_a_terminal(containerd, name)
    job = containerd.job(name)
    job.do("Path('/control/needed').touch(); needed = open('/control/needed')")
    end_with_a_checkpoint(containerd, name, ctr)
    (job.control / "needed").unlink()

    ctr, again = in_a_terminal(containerd, name)
    assert again != token
    assert reasons(node, name, "restore.failed") == ["file_changed"]
    assert ctr.output().split()[:2] == ["job", "started"]
    job.exit()
    gone(containerd, name, ctr)


def test_the_jobs_hooks_run_under_ctr_which_pauses_it_first(containerd, node, name):
    env = {f"TARDIS_{when}": f"echo {when} >>/ran" for when in ("BEFORE_CHECKPOINT", "AFTER_RESTORE")}
    job = containerd.start_job(name, env)
    for _ in cycles(containerd, name, 1, env=env):
        assert job.ask("Path('/ran').read_text().split()") == ["BEFORE_CHECKPOINT", "AFTER_RESTORE"]
    assert complaints(node, name) == []
