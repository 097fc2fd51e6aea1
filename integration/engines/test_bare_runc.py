"""tardis-runc with no engine above it: `run` in the foreground and detached, and under the name runc."""

import json
import signal

import pytest

from integration.scenes import STORE, events, generations
from integration.testbed.bundle import Bundle
from integration.testbed.containerd import Containerd
from integration.testbed.node import wait_for

ON_STOP = {"TARDIS_CHECKPOINT_ON_STOP": "1"}
POLITE = "import signal; signal.signal(signal.SIGTERM, lambda *_: os._exit(0))"
# Runs a command on a terminal of 31 by 101, and types one line into it.
TYPIST = """
import os, pty, sys, termios
pid, terminal = pty.fork()
if not pid:
    os.execvp(sys.argv[2], sys.argv[2:])
termios.tcsetwinsize(terminal, (31, 101))
os.write(terminal, sys.argv[1].encode() + b"\\n")
try:
    while True:
        os.write(1, os.read(terminal, 4096))
except OSError:
    sys.exit(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
"""


def has_checkpoint(node, id):
    return node.path(f"{STORE}/runc/{id}").is_symlink()


@pytest.mark.parametrize("code", [0, 3])
def test_a_foreground_run_carries_on_and_gives_the_jobs_output_and_exit_code(node, name, code):
    bundle = Bundle(node, name)
    run, token = bundle.foreground(), bundle.job.token()
    bundle.job.do("Path('/new').write_text('new')")
    node.run("tardis", "checkpoint", name)
    assert (run.wait(), run.output()) == (137, "job started\n")

    bundle.renew_layer()
    run = bundle.foreground()
    assert (bundle.job.token(), bundle.job.ask("Path('/new').read_text()")) == (token, "new")
    bundle.job.do("print('carried on')")
    bundle.job.exit(code)
    assert (run.wait(), run.output()) == (code, "carried on\n")
    assert has_checkpoint(node, name) == bool(code)
    assert not list(node.path("/run/runc").glob(f"*{name}"))
    assert [line for line in node.log(name) if line["level"] != "INFO"] == []


def test_signals_reach_a_restored_job_and_a_polite_exit_keeps_its_checkpoint(node, name):
    bundle = Bundle(node, name)
    run, token = bundle.foreground(), bundle.job.token()
    bundle.job.do(f"{POLITE}; heard = []; signal.signal(signal.SIGUSR1, lambda n, _: heard.append(n))")
    bundle.runc("checkpoint", name)
    run.wait()

    run = bundle.foreground()
    assert bundle.job.token() == token
    run.kill(signal.SIGUSR1)
    assert wait_for(lambda: bundle.job.ask("heard"), "the signal") == [signal.SIGUSR1]
    assert run.stop() == 0
    assert has_checkpoint(node, name)


def test_a_stop_signal_to_a_foreground_run_takes_a_checkpoint(node, name):
    bundle = Bundle(node, name, ON_STOP)
    run, token = bundle.foreground(), bundle.job.token()
    bundle.job.do(POLITE)
    for _ in range(2):
        assert run.stop(120) == 137
        run = bundle.foreground()
        assert bundle.job.token() == token
    assert [line["trigger"] for line in node.log(name, "checkpoint.succeeded")] == ["stop", "stop"]

    bundle.job.do("for _ in range(1100): os.mkdir('d'); os.chdir('d')\nos.chdir('/')")
    assert run.stop(120) == 0, "a job whose checkpoint fails gets the signal"
    assert generations(node, name, namespace="runc") == ["gen-2"]


def test_a_signal_during_a_restore_keeps_the_checkpoint_current(node, name):
    bundle = Bundle(node, name)
    bundle.detach()
    token = bundle.job.token()
    node.run("tardis", "checkpoint", name)
    bundle.runc("delete", name)
    waiting = f"{bundle.path}/waiting"
    with bundle.editing() as config:
        script = f"mkdir {waiting} || exit 0; while [ ! -e {waiting}/go ]; do sleep 0.05; done"
        config["hooks"] = {"prestart": [{"path": "/bin/sh", "args": ["sh", "-c", script]}]}

    run = bundle.foreground()
    wait_for(node.path(waiting).exists, "the restore to reach its hooks")
    run.kill(signal.SIGINT)
    assert run.wait() == -signal.SIGINT and "Traceback" not in run.output()
    node.write(f"{waiting}/go", "")
    bundle.detach()
    assert bundle.job.token() == token
    bundle.runc("delete", "--force", name)


def test_standard_input_reaches_a_restored_job_and_the_fresh_start_after_a_failure(node, name):
    script = "exec 3</control/needed; token=$(cat /proc/sys/kernel/random/uuid); echo $token; "
    bundle = Bundle(
        node, name, image="busybox", command=["sh", "-c", script + "read x; echo $token $x; cat; exit 3"]
    )
    run, lines = ("run", "--bundle", bundle.path, name), "input\n" + 100_000 * "more\n"
    node.write(f"{bundle.path}/control/needed", "")
    first = node.spawn("bash", "-c", 'exec tardis-runc "$@" < <(sleep 600)', "bash", *run)
    token = wait_for(first.output, "the job's token").strip()
    node.run("tardis", "checkpoint", name)
    first.wait()
    assert bundle.runc(*run, input=lines, check=False).stdout == f"{token} {lines}"

    bundle.renew_layer()
    node.write(f"{bundle.path}/control/needed", "another size")
    fresh, _, rest = bundle.runc(*run, input=lines, check=False).stdout.partition("\n")
    assert fresh != token and rest == f"{fresh} {lines}"


def test_a_shell_on_a_terminal_carries_on_in_another(node, name):
    bundle = Bundle(node, name, image="busybox", command=["sh"])
    with bundle.editing() as config:
        config["process"]["terminal"] = True

    def typing(line):
        return node.spawn("python3", "-c", TYPIST, line, "tardis-runc", "run", "-b", bundle.path, name)

    first = typing("token=$(cat /proc/sys/kernel/random/uuid); echo is$((1+1)) $token end")
    wait_for(lambda: " end" in first.output().partition("is2 ")[2], "the shell to answer")
    token = first.output().partition("is2 ")[2].split()[0]
    node.run("tardis", "checkpoint", name)
    assert first.wait() == 137

    second = typing('until [ "$(stty size)" = "31 101" ]; do sleep 0.1; done; echo is$((1+2)) $token; exit 7')
    assert second.wait(60) == 7
    assert f"is3 {token}" in second.output()


def test_a_detached_run_is_stopped_deleted_and_run_again(node, name):
    bundle = Bundle(node, name, ON_STOP)
    bundle.detach()
    token = bundle.job.token()
    bundle.runc("kill", name)
    bundle.runc("delete", name)
    assert bundle.runc("delete", name, check=False).returncode == 1

    bundle.detach("create")
    bundle.runc("start", name)
    assert bundle.job.token() == token
    assert bundle.detach(check=False).returncode == 1, "the id is taken"
    assert bundle.job.token() == token
    bundle.job.exit(0)
    bundle.wait_stopped()
    bundle.runc("delete", name)
    assert node.log(name, "container.exited")[-1]["source"] == "kernel"
    assert not has_checkpoint(node, name)


@pytest.mark.parametrize("interval", ["off", "1h"])
def test_a_crash_and_a_run_wind_back_only_a_job_with_an_interval(node, name, interval):
    bundle = Bundle(node, name, {"TARDIS_CHECKPOINT_INTERVAL": interval})
    run, token = bundle.foreground(), bundle.job.token()
    node.run("tardis", "checkpoint", "--leave-running", name)
    bundle.job.do("Path('/newer').touch()")
    bundle.job.exit(3)
    assert run.wait() == 3

    run = bundle.foreground("--keep")
    wound_back = interval != "off"
    assert (bundle.job.token() == token) == wound_back
    assert bundle.job.ask("os.path.exists('/newer')") != wound_back
    bundle.job.exit(0)
    assert run.wait() == 0
    bundle.runc("delete", name)
    assert not has_checkpoint(node, name)


def test_a_mount_whose_source_is_a_link_is_restored_and_stays_in_the_config(node, name):
    node.write(f"/var/tmp/{name}/file", "content")
    node.sh(f"cd /var/tmp; ln -s {name}/file {name}.file; ln -s {name} {name}.directory")
    bundle = Bundle(node, name)
    with bundle.editing() as config:
        for kind in "file", "directory":
            source = f"/var/tmp/{name}.{kind}"
            config["mounts"].append({"destination": f"/{kind}", "source": source, "options": ["bind", "ro"]})
    bundle.detach()
    token = bundle.job.token()
    node.run("tardis", "checkpoint", name)

    bundle.detach()
    assert bundle.job.token() == token
    assert bundle.job.ask("Path('/file').read_text() + Path('/directory/file').read_text()") == 2 * "content"
    assert bundle.config()["mounts"] == config["mounts"]
    bundle.runc("delete", "--force", name)


@pytest.mark.parametrize(
    "installation",
    [
        "ln -s tardis-runc /usr/local/bin/runc",
        "real=$(command -v runc); mv $real $real.real; cp /opt/tardis/bin/tardis-runc $real",
    ],
    ids=["linked ahead on the path", "copied in place of runc"],
)
def test_under_the_name_runc_it_serves_an_engine_that_was_told_nothing(fresh_node, installation):
    version = fresh_node.run("runc", "--version").stdout
    fresh_node.sh(installation)
    assert fresh_node.run("runc", "--version").stdout == version
    containerd = Containerd(fresh_node).start()
    plain = containerd.start_job("plain", enable=False, runtime="")
    token = containerd.start_job("job", runtime="").token()
    containerd.ctr("tasks", "checkpoint", "job")
    containerd.wait_stopped("job")
    containerd.remove("job")

    assert containerd.start_job("job", runtime="").token() == token
    plain.exit(5)
    containerd.wait_stopped("plain")
    assert (containerd.remove("plain"), events(fresh_node, "plain")) == (5, [])


def test_a_container_that_ended_in_a_frozen_cgroup_can_be_deleted(node, name):
    (bundle := Bundle(node, name)).detach()
    state = json.loads(node.path(f"/run/runc/{name}/state.json").read_text())
    bundle.job.exit(3)
    bundle.wait_stopped()
    paths = state["cgroup_paths"]
    freeze = (
        f"FROZEN >{paths['freezer']}/freezer.state" if "freezer" in paths else f"1 >{paths['']}/cgroup.freeze"
    )
    node.sh(f"echo {freeze}")
    assert bundle.status() == "paused"
    bundle.runc("delete", name)
    assert bundle.status() is None
