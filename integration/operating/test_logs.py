"""The log, through a real rsyslog and logrotate; and the id that joins a call to its hooks."""

import gzip
import json
import re

from integration import log_check
from integration.testbed.cache import CHECKOUT
from integration.testbed.node import wait_for

RSYSLOG = re.search(r"```rsyslog\n(.*?)```", (CHECKOUT / "docs/operating.md").read_text(), re.DOTALL)[1]
COLLECTED = "/var/log/tardis-collected.json"
WRITERS, ROTATIONS = 50, 3
# Every byte but NUL, what JSON and syslog give a meaning to, and characters of two to four bytes.
NAME = bytes(range(1, 256)) + b'"}\n{"level": "%msg%\\' + "é\u2028😀".encode()
WRITER = f"""
import itertools, os, time
from tardis import log, settings

for writer in range({WRITERS}):
    if os.fork() == 0:
        log.setup(settings.load(), "wrapper")
        log.bind(container=os.fsdecode({NAME!r}))
        for number in itertools.count():
            # Some lines are far longer than a pipe's atomic write and than rsyslog's default limit.
            filler = "é" * 5000 if number % 10 == 0 else ""
            last = os.path.exists("/tmp/stop")
            log.info("call.passed", f"{{writer}} {{number}} {{'last' if last else ''}}", argv=[filler])
            if last:
                os._exit(0)
            # All wake at the same moments.
            time.sleep(0.25 - time.time() % 0.25)
for _ in range({WRITERS}):
    assert os.wait()[1] == 0
"""


def test_lines_stay_whole_under_50_writers_through_rotation_and_rsyslog(fresh_node):
    node = fresh_node
    node.run("tardis", "install", "--engine", "containerd")
    node.write("/etc/rsyslog.conf", f'global(workDirectory="/var/tmp")\n{RSYSLOG}')
    node.run("rsyslogd", "-N1")
    node.run("mkdir", "-p", "/var/log/tardis", "/var/lib/logrotate")
    node.spawn("rsyslogd", "-n")
    writers = node.spawn("/opt/tardis/bin/python", "-c", WRITER)

    def collected():
        return node.path(COLLECTED).read_bytes().split(b"\n")[:-1] if node.path(COLLECTED).exists() else []

    for _ in range(ROTATIONS):
        wait_for(lambda: len({line["pid"] for line in node.log()}) == WRITERS, "every writer to write")
        # Real rotations are hours apart, so rsyslog has always found one file before it is renamed.
        stamp = node.log()[-1]["time"].encode()
        wait_for(lambda stamp=stamp: any(stamp in line for line in collected()), "rsyslog to catch up")
        node.run("logrotate", "--force", "/etc/logrotate.d/tardis")
    node.write("/tmp/stop", "")
    assert writers.wait() == 0, writers.output()

    parts = sorted(node.path("/var/log/tardis").iterdir())
    assert [part.name.removeprefix("tardis.log") for part in parts] == ["", ".1", ".2.gz", ".3.gz"]
    raw = b"".join((gzip.decompress if part.suffix == ".gz" else bytes)(part.read_bytes()) for part in parts)
    assert [fault for line in raw.decode("ascii").splitlines() for fault in log_check.faults(line)] == []
    written = {line["message"]: line for line in map(json.loads, raw.splitlines())}
    counts = {words[0]: int(words[1]) + 1 for words in map(str.split, written) if words[-1] == "last"}
    assert len(counts) == WRITERS and sum(counts.values()) == len(written) == raw.count(b"\n")
    assert {line["container"] for line in written.values()} == {NAME.decode(errors="backslashreplace")}

    wait_for(lambda: len(collected()) >= len(written), "rsyslog to have every line")
    assert len(collected()) == len(written)
    assert {line["message"]: line for line in map(json.loads, collected())} == written


def test_a_pods_lines_follow_the_schema_and_one_id_joins_a_call_to_its_hooks(containerd, node, name):
    pod = {"sandbox-namespace": "ml", "sandbox-name": name, "container-name": "main"}
    flags = [f"--annotation=io.kubernetes.cri.{key}={value}" for key, value in pod.items()]
    token = containerd.start_job(name, flags=flags).token()
    node.run("tardis", "checkpoint", name)
    containerd.wait_stopped(name)
    containerd.remove(name)
    assert containerd.start_job(name, flags=flags).token() == token
    lines = node.log(name)
    assert [fault for line in lines for fault in log_check.faults(json.dumps(line))] == []
    assert {(line["pod_namespace"], line["pod_name"]) for line in lines} == {("ml", name)}
    [restored] = node.log(name, "restore.succeeded")
    call = [line for line in lines if line["call_id"] == restored["call_id"]]
    assert {line["component"] for line in call} == {"wrapper", "tardis-hook-rootfs"}
    assert [line["event"] for line in call].count("call.intercepted") == 1
    assert restored["bytes"] == node.log(name, "checkpoint.succeeded")[0]["bytes"] > 1 << 20
    assert json.loads(node.run("tardis", "why", f"ml/{name}", "--json").stdout)["job"] == restored["job"]
