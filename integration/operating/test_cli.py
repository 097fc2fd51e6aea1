"""The `tardis` command on real checkpoints. tests/cli/ has the cases that need no engine."""

import json
import re

import pytest

from integration.scenes import STORE, change_files, checkpoint, create, generations
from integration.testbed.node import wait_for

OTHER_USER = ["--user", "1000:1000"]


def ask(node, *words, code=0):
    done = node.run("tardis", *words, "--json", check=False)
    assert done.returncode == code, done.stderr
    return json.loads(done.stdout)


def listed(node, name):
    return next((job for job in ask(node, "list") if job["name"] == name), None)


def test_a_job_starts_afresh_and_why_says_how_to_get_it_back(containerd, node, name):
    token = containerd.start_job(name).token()
    checkpoint(containerd, name)
    assert containerd.start_job(name, flags=OTHER_USER).token() != token
    node.sh("cd /var/log/tardis; mv tardis.log tardis.log.2; gzip tardis.log.2")

    *_, cause, _, remedy = node.run("tardis", "why", name).stdout.splitlines()
    assert cause.startswith("Cause:") and "the user was 0:0 and is 1000:1000" in cause
    advice = re.search("`(tardis recover .*?)`", remedy)[1]
    refused = node.sh(advice, check=False)
    assert refused.returncode == 5 and f"container {name} on a" in refused.stderr
    assert listed(node, name)["holder"] == {"host": "a", "container": name, "pod": None}
    containerd.remove(name)
    assert listed(node, name)["state"] == "set-aside"
    node.sh(advice)
    assert containerd.start_job(name).token() == token
    assert [finding["reason"] for finding in ask(node, "why", name)["findings"]] == ["mismatch", None]
    containerd.remove(name)


def test_inspect_verify_and_rm(containerd, node, name):
    job = containerd.start_job(name)
    token = job.token()
    change_files(job)
    job.do(r"ballast = os.urandom(32 << 20); open(b'/odd\xff\x1b[2J', 'w').close()")
    checkpoint(containerd, name)
    found = ask(node, "inspect", name)
    assert (found["state"], found["restorable"]) == ("saved", True)
    held = found["checkpoint"]
    assert held["processes"] == ["python3"] and 32 << 20 < held["memory"] < 64 << 20
    assert {"/new", "/image/replace.txt"} <= set(held["layer"]["written"])
    assert held["layer"]["removed"] == ["/image/delete-dir", "/image/delete.txt"]
    assert r"written   /odd\xff\x1b[2J" in node.run("tardis", "inspect", name, "--files").stdout
    node.run("tardis", "verify", name)
    node.run("truncate", "--size=-1", f"{STORE}/default/{name}/pages-1.img")
    assert "pages-1.img" in ask(node, "verify", name, code=6)[0]["problem"]

    node.run("tardis", "rm", name)
    assert not node.path(f"{STORE}/default/.jobs/{name}").exists()
    assert containerd.start_job(name).token() != token
    assert [finding["reason"] for finding in ask(node, "why", name)["findings"]] == ["removed"]
    containerd.remove(name)


@pytest.mark.slow
def test_recover_ends_a_crash_loop(containerd, node, name):
    env = {"TARDIS_RESTORE": "required"}
    token = containerd.start_job(name, env).token()
    checkpoint(containerd, name)
    for _ in range(3):
        containerd.start_job(name, env).exit(1)
        wait_for(lambda: listed(node, name)["state"] == "saved", "the exit")
        containerd.remove(name)
    assert create(containerd, name, env).returncode
    assert ask(node, "why", name)["findings"][-1]["reason"] == "crash_loop"
    node.run("tardis", "recover", name)
    assert containerd.start_job(name, env).token() == token
    containerd.remove(name)


def test_files_that_a_restore_wound_back_are_shown_and_can_be_removed(containerd, node, name):
    job = containerd.start_job(name, {"TARDIS_CHECKPOINT_INTERVAL": "1d"})
    token = job.token()
    node.run("tardis", "checkpoint", "--leave-running", name)
    job.do("Path('/newer').write_text('newer')")
    job.exit(3)
    containerd.restart_task(name)
    assert job.token() == token
    current, saved = listed(node, name)["items"]
    assert saved["kind"] == "saved-files" and saved["path"] in node.run("tardis", "inspect", name).stdout
    node.run("tardis", "rm", name, "--only", saved["name"])
    assert listed(node, name)["items"] == [current]
    node.run("tardis", "checkpoint", "--leave-running", name)
    containerd.remove(name)


def test_the_agent_applies_the_limits_and_spares_a_running_job(containerd, node, name, configure):
    containerd.start_job(f"{name}-idle")
    checkpoint(containerd, f"{name}-idle")
    token = containerd.start_job(name).token()
    node.run("tardis", "checkpoint", "--leave-running", name)
    configure(gc_max_age="1ms")
    wait_for(lambda: node.log(event="housekeeping.done"), "the agent's round")
    configure()
    assert (generations(node, name), generations(node, f"{name}-idle")) == (["gen-1"], [])
    assert ask(node, "why", f"{name}-idle")["findings"][-1]["reason"] == "expired"
    containerd.remove(name)
    assert containerd.start_job(name).token() == token


@pytest.mark.parametrize("kind", ["tmpfs", "ext4"])
def test_gc_frees_a_disk_with_no_byte_left(containerd, node, name, kind):
    store = f"/var/tmp/{name}"
    mounts = {
        "tmpfs": f"mount -t tmpfs -o size=32m,mode=700 small {store}",
        "ext4": f"mkfs.ext4 -q -m0 {store}.img 32M; mount -o loop {store}.img {store}",
    }
    node.sh(f"mkdir {store}; {mounts[kind]}")
    containerd.start_job(name, {"TARDIS_CHECKPOINT_HOST_PATH": store})
    checkpoint(containerd, name)
    node.sh(f"cd {store}; cat /dev/zero >filler || sync; while echo x >small$((++n)); do :; done")
    [removed] = ask(node, "gc", "--max-age=1ms", "--store", store)["removed"]
    assert removed["job"] == f"default/{name}"
    assert "was too old" in node.run("tardis", "verify", name, "--store", store, check=False).stderr
    node.run("tardis", "rm", name, "--store", store)
    assert node.sh(f"ls -A {store}/default {store}/default/.jobs | grep -v :").stdout.split() == [".jobs"]
    node.sh(f"sync; head -c 500K /dev/zero >{store}/room")


def test_a_user_who_is_not_root_is_told_to_use_sudo(containerd, node, name):
    containerd.start_job(name)
    for words in (["list"], ["why", name], ["rm", name]):
        done = node.run(
            "setpriv", "--reuid=1000", "--regid=1000", "--clear-groups", "tardis", *words, check=False
        )
        assert done.returncode and "Use sudo" in done.stderr and "Traceback" not in done.stderr
