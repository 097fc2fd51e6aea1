"""Guardian's calls, replayed on real runc. Guardian itself does not run here."""

import json

import pytest

from integration.engines.guardian import container, create
from integration.scenes import STORE, reasons
from integration.testbed.bundle import Bundle
from integration.testbed.job import Job
from integration.testbed.node import wait_for

ON_STOP = {"TARDIS_CHECKPOINT_ON_STOP": "1"}


def execute(bundle, *command):
    """Start a process that is not to be saved, and return its pid on the node."""
    directory = f"{bundle.path}/processes/work"
    process = bundle.config()["process"] | {"args": command, "env": ["PATH=/bin", "TARDIS_SAVE_EXEC=0"]}
    bundle.node.write(f"{directory}/process.json", json.dumps(process))
    flags = "--detach", "--process", f"{directory}/process.json", "--pid-file", f"{directory}/pidfile"
    bundle.runc("exec", *flags, bundle.id)
    pid = bundle.node.path(f"{directory}/pidfile").read_text()
    # runc can return while the process is still its own runc:[2:INIT].
    wait_for(lambda: bundle.node.path(f"/proc/{pid}/comm").read_text().strip() == command[0], "the exec")
    return pid


@pytest.mark.parametrize("code", [0, 3])
def test_a_container_carries_on_and_its_exit_code_comes_without_ctr(node, name, code):
    bundle = container(node, name)
    create(bundle)
    token, events = bundle.job.token(), node.spawn("tardis-runc", "events", name)
    bundle.job.do("Path('/new').write_text('new')")
    node.run("tardis", "checkpoint", name)
    bundle.runc("delete", "--force", name)
    events.wait()

    bundle.renew_layer()
    create(bundle)
    assert (bundle.job.token(), bundle.job.ask("Path('/new').read_text()")) == (token, "new")
    state = json.loads(bundle.runc("state", name).stdout)
    assert (state["status"], str(state["pid"])) == (
        "running",
        node.path(f"{bundle.path}/pidfile").read_text(),
    )
    assert bundle.runc("exec", name, "cat", "/new").stdout == "new"

    bundle.job.exit(code)
    bundle.wait_stopped()
    bundle.runc("delete", "--force", name)
    exited = node.log(name, "container.exited")[-1]
    assert (exited["exit_code"], exited["source"]) == (code, "kernel")
    assert node.path(f"{STORE}/runc/{name}").is_symlink() == bool(code)


def test_a_root_that_is_not_an_overlay_is_left_as_it_is(node, name):
    bundle = container(node, name, overlay=False)
    create(bundle)
    token = bundle.job.token()
    bundle.runc("checkpoint", name)
    bundle.runc("delete", "--force", name)
    assert [line["level"] for line in node.log(name, "layer.not_overlay")] == ["WARNING"]
    assert not list(node.path(f"{STORE}/runc/{name}/.").glob("layer*"))

    node.write(f"{bundle.path}/rootfs/later", "later")
    create(bundle)
    assert (bundle.job.token(), bundle.job.ask("Path('/later').read_text()")) == (token, "later")
    bundle.runc("delete", "--force", name)


def test_a_checkpoint_that_would_drop_the_work_is_refused(node, name):
    bundle = container(node, name, ON_STOP)
    create(bundle)
    token, pid = bundle.job.token(), execute(bundle, "sleep", "600")
    for said in (
        node.run("tardis", "checkpoint", name, check=False),
        bundle.runc("checkpoint", name, check=False),
    ):
        assert said.returncode == 1 and "Guardian" in said.stderr and "sleep" in said.stderr
    bundle.job.do("import signal; heard = []; signal.signal(signal.SIGTERM, lambda n, _: heard.append(n))")
    bundle.runc("kill", name, "TERM")
    assert wait_for(lambda: bundle.job.ask("heard"), "the signal") == [15]
    assert reasons(node, name, "checkpoint.failed") == 3 * ["exec_processes"]

    node.run("kill", pid)
    wait_for(lambda: not node.path(f"/proc/{pid}").exists(), "the work to end")
    node.run("tardis", "checkpoint", name)
    create(bundle)
    assert bundle.job.token() == token
    bundle.runc("delete", "--force", name)


def test_work_that_starts_as_the_checkpoint_begins_is_not_dropped(node, name):
    bundle = container(node, name)
    late = f"""#!/bin/sh -e
        [ "$CRTOOLS_SCRIPT_ACTION" = pre-dump ] || exit 0
        runc exec --detach --pid-file {bundle.path}/late.pid {name} sleep 600 </dev/null >/dev/null 2>&1
        while grep -q ^runc: "/proc/$(cat {bundle.path}/late.pid)/comm"; do sleep 0.01; done
    """
    node.write(f"{bundle.path}/late", late, 0o755)
    node.write(f"{bundle.path}/criu.conf", f"action-script {bundle.path}/late\n")
    with bundle.editing() as config:
        config["annotations"] = {"org.criu.config": f"{bundle.path}/criu.conf"}
    create(bundle)
    token = bundle.job.token()
    assert "sleep" in node.run("tardis", "checkpoint", name, check=False).stderr
    assert bundle.job.token() == token and "sleep 600" in bundle.runc("exec", name, "ps").stdout
    bundle.runc("delete", "--force", name)


def test_work_that_has_daemonized_carries_on(node, name):
    bundle = container(node, name)
    create(bundle)
    bundle.job.token()
    node.run("mkdir", "-p", f"{bundle.path}/control/daemon")
    bundle.runc("exec", name, "sh", "-c", "setsid python3 /job.py /control/daemon </dev/null >/log 2>&1 &")
    daemon = Job(bundle.job.control / "daemon")
    token = daemon.token()
    node.run("tardis", "checkpoint", name)

    bundle.renew_layer()
    create(bundle)
    assert daemon.token() == token
    bundle.runc("delete", "--force", name)


def test_a_side_container_is_no_job(node, name):
    main = container(node, name, {"TARDIS_JOB": name})
    create(main)
    side = Bundle(node, f"{name}-side", {"TARDIS_JOB": name}, f"{main.path}/processes")
    config = side.config()
    create(side)
    assert side.job.token() != main.job.token()
    assert side.config() == config
    side.runc("delete", "--force", side.id)
    main.runc("delete", "--force", name)
    assert node.log(side.id) == []


def test_a_refusal_is_the_last_line_of_the_log_that_guardian_reads(node, name):
    said = create(container(node, name, {"TARDIS_CHECKPOINT_HOST_PATH": "/etc"}), check=False)
    assert said.returncode == 1
    assert "TARDIS_CHECKPOINT_HOST_PATH=/etc is refused" in json.loads(said.stderr)["msg"]
