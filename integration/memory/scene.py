"""Steps that the tests of large memory share."""

from pathlib import Path

from integration.scenes import checkpoint
from integration.testbed.node import wait_for

ENV = {"TARDIS_NETWORKFS_HOST_PATH": "/mnt/shared"}
CHURN = Path(__file__).with_name("churn.py").read_text()
# With /run/hold only what the job waits for is read, with /run/stall nothing, and with /run/fail reads fail.
HOLDS = """
    def go_on(self, is_needed, go_on=FrameReader.go_on):
        if not os.path.exists('/run/hold'): go_on(self, is_needed)
    def fetch(*arguments, fetch=unpacking.fetch, **options):
        while os.path.exists('/run/stall'): time.sleep(0.05)
        if os.path.exists('/run/fail'): raise OSError(5, 'Input/output error')
        return fetch(*arguments, **options)
    FrameReader.go_on, unpacking.fetch = go_on, fetch
"""


def start(engine, name, env=None, flags=()):
    return engine.start_job(name, ENV | (env or {}), flags=["--hostname", f"on-{engine.node.name}", *flags])


def moved(a, b, name, code, *, hold=True, flags=()):
    """The job, once it has run `code` on `a` and has been restored on `b`."""
    (job := start(a, name, flags=flags)).do(code, timeout=180)
    token = job.token()
    checkpoint(a, name)
    if hold:
        b.node.run("touch", "/run/hold")
    job = start(b, name, flags=flags)
    assert job.token() == token
    return job


def let_all_in(engine, name, times=1):
    engine.node.sh("rm -f /run/hold /run/stall /run/fail")
    wait_for(lambda: len(engine.node.log(name, "restore.memory_in")) == times, "all memory to be in", 120)


def helpers(node):
    """The pids of the server, its twin and the shell, if they are there."""
    found = node.run("pgrep", "-f", "tardis-runc-python.* create |^/bin/sh -c cd ", check=False).stdout
    by_kind = sorted(found.split(), key=lambda pid: (b"/bin/sh" in cmdline(node, pid), int(pid)))
    return dict(zip(("server", "twin", "shell"), by_kind, strict=False))


def cmdline(node, pid):
    return node.run("cat", f"/proc/{pid}/cmdline", check=False).stdout.encode()
