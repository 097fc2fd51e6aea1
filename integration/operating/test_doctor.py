"""`tardis doctor` on a healthy node, and on nodes with something wrong."""

import json
import signal

import pytest

from integration.testbed.bundle import Bundle
from integration.testbed.node import wait_for

# CRIU keeps what it has learnt of the kernel in /run.
TRACES = """
find /etc /run /tmp /var/lib /var/log /var/tmp -not -path '/run/criu*' | sort
find /sys/fs/cgroup/ -name 'tardis-doctor*'
cat /proc/mounts
pgrep -af 'tardi[s].agent|tardi[s]-runc|rea[d] -r line' | grep -v pgrep || true
"""


def doctor(node, *prefix):
    """The exit code, and each check's worst finding."""
    done = node.run(*prefix, "tardis", "doctor", "--json", check=False, timeout=300)
    report = json.loads(done.stdout or pytest.fail(done.stderr))
    assert report["ok"] == (done.returncode == 0)
    assert all(each["remedy"] for each in report["checks"] if each["status"] != "ok")
    by_status = sorted(report["checks"], key=lambda each: ["ok", "warning", "failed"].index(each["status"]))
    return done.returncode, {each["check"]: each for each in by_status}


def failures(findings):
    return {name: each["message"] for name, each in findings.items() if each["status"] == "failed"}


def test_a_healthy_node_is_ready_and_is_left_as_it_was(fresh_node):
    fresh_node.run("tardis", "install")
    before = fresh_node.sh(TRACES).stdout
    said = fresh_node.run("tardis", "doctor", timeout=300).stdout
    assert "came back with its memory and its files" in said and said.endswith("This node is ready.\n")
    assert fresh_node.sh(TRACES).stdout == before


@pytest.mark.parametrize(
    ("step", "words"),
    [("pre-dump", "could not be checkpointed: CRIU said"), ("pre-restore", "did not come back: CRIU said")],
)
def test_a_criu_that_runs_but_does_not_work_is_found_out(fresh_node, step, words):
    fresh_node.write("/etc/criu/refuse", f'#!/bin/sh\n[ "$CRTOOLS_SCRIPT_ACTION" != {step} ]\n', mode=0o755)
    fresh_node.write("/etc/criu/runc.conf", "action-script /etc/criu/refuse\n")
    before = fresh_node.sh(TRACES).stdout
    code, findings = doctor(fresh_node)
    assert (code, findings["criu"]["status"]) == (1, "ok")
    assert words in failures(findings)["checkpoint"]
    assert fresh_node.sh(TRACES).stdout == before


def test_the_setting_names_the_criu_and_one_that_is_too_old_is_the_cause(fresh_node):
    fresh_node.run("tardis", "install", "--engine=podman")
    fresh_node.sh('mv "$(command -v criu)" /opt/criu-4')
    fresh_node.write("/usr/sbin/criu", '#!/bin/sh\necho Version: 3.17.1; [ "$1" = --version ]\n', 0o755)
    assert "3.17.1 at /usr/sbin/criu is too old" in failures(doctor(fresh_node)[1])["criu"]
    Bundle(fresh_node, "job").detach()
    assert fresh_node.log("job", "job.at_risk")[0]["reason"] == "criu_too_old"
    fresh_node.configure(criu="/opt/criu-4")
    assert doctor(fresh_node)[0] == 0


def test_each_fault_is_named_with_its_remedy(fresh_node):
    node = fresh_node
    Bundle(node, "orphan").detach()
    node.sh("""
        rm /var/lib/tardis/state/agent.sock "$(command -v criu)"
        mkdir /mnt/store; mount -t tmpfs -o ro,size=1m store /mnt/store
    """)
    node.configure(checkpoint_dir="/mnt/store/checkpoint", log_file="/var/log", log_levle="info")
    code, findings = doctor(node)
    failed = failures(findings)
    assert (code, set(failed)) == (1, {"settings", "criu", "store", "log", "agent", "registration"})
    assert "did you mean log_level" in failed["settings"]
    assert "/mnt/store/checkpoint" in failed["store"] and "Read-only" in failed["store"]
    assert "Is a directory" in failed["log"]
    assert "runc/orphan" in failed["agent"]
    assert "tardis install" in findings["registration"]["remedy"]


def test_a_running_agent_and_its_jobs_are_not_disturbed(fresh_node):
    fresh_node.run("tardis", "install", "--engine=podman")
    bundle = Bundle(fresh_node, "job")
    bundle.detach()
    token, [agent] = bundle.job.token(), fresh_node.log(event="agent.started")
    code, findings = doctor(fresh_node)
    assert (code, findings["registration"]["status"]) == (0, "warning")
    assert findings["agent"]["message"] == f"it answers, as process {agent['pid']}"
    assert bundle.job.token() == token and "doctor" not in fresh_node.log_text()


def test_a_doctor_that_is_stopped_halfway_leaves_nothing(fresh_node):
    script = '#!/bin/sh\n[ "$CRTOOLS_SCRIPT_ACTION" != pre-dump ] || { rm /etc/criu/armed; sleep 600; }\n'
    fresh_node.write("/etc/criu/stall", script, mode=0o755)
    fresh_node.write("/etc/criu/runc.conf", "action-script /etc/criu/stall\n")
    before = fresh_node.sh(TRACES).stdout
    fresh_node.write("/etc/criu/armed", "")
    running = fresh_node.spawn("tardis", "doctor")
    wait_for(lambda: not fresh_node.path("/etc/criu/armed").exists(), "the dump to begin")
    assert running.stop(120) == 128 + signal.SIGTERM
    assert fresh_node.sh(TRACES).stdout == before


def test_a_user_who_is_not_root_is_told_to_use_sudo(fresh_node):
    code, findings = doctor(fresh_node, "setpriv", "--reuid=65534")
    assert (code, set(failures(findings))) == (1, {"root"}) and "sudo" in findings["root"]["remedy"]
