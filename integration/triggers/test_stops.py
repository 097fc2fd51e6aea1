"""What counts as a stop, and what must not cost a job its checkpoint or its finish."""

import json
import signal

import pytest

from integration.scenes import checkpoint, create, generations, reasons
from integration.testbed.node import wait_for

ON_STOP = {"TARDIS_CHECKPOINT_ON_STOP": "1"}
CONFIG = "/etc/tardis/config.toml"


def test_a_job_that_outlives_a_sigquit_can_finish(containerd, node, name):
    def record():
        return json.loads(node.path(f"/run/containerd/runc/default/.tardis-{name}").read_text())

    job = containerd.start_job(name, ON_STOP)
    job.do("import signal; heard = []; signal.signal(3, lambda n, _: heard.append(n))")
    node.run("tardis", "checkpoint", "--leave-running", name)
    containerd.ctr("tasks", "kill", "--signal", "SIGQUIT", name)
    assert record()["stop_requested"]
    wait_for(lambda: not record()["stop_requested"], "the request to lapse")
    assert job.ask("heard") == [3]
    job.exit(0)
    containerd.wait_stopped(name)
    containerd.remove(name)
    assert reasons(node, name, "checkpoint.removed") == ["finished"]


def test_a_job_that_a_sigquit_ends_has_not_finished(containerd, node, name):
    job = containerd.start_job(name)
    job.do("import signal; signal.signal(3, lambda *_: os._exit(0))")
    node.run("tardis", "checkpoint", "--leave-running", name)
    containerd.ctr("tasks", "kill", "--signal", "SIGQUIT", name)
    containerd.wait_stopped(name)
    assert containerd.remove(name) == 0
    assert generations(node, name) == ["gen-1"]


def test_the_stop_signal_that_ctr_has_from_the_image_takes_a_checkpoint(containerd, name):
    token = containerd.start_job(name, ON_STOP).token()
    containerd.ctr("containers", "label", name, "io.containerd.image.config.stop-signal=SIGWINCH")
    containerd.ctr("tasks", "kill", name)
    containerd.wait_stopped(name)
    containerd.remove(name)
    assert containerd.start_job(name, ON_STOP).token() == token
    containerd.remove(name)


@pytest.mark.usefixtures("no_container_is_left")
def test_dockers_stop_signal_takes_a_checkpoint_and_no_other_does(docker, name):
    container, job = docker.start_job(name, ON_STOP, stop_signal="SIGQUIT")
    token = job.token()
    job.do("import signal; heard = []; signal.signal(1, lambda n, _: heard.append(n))")
    container.kill(signal.SIGHUP)
    wait_for(lambda: job.ask("heard") == [1], "the signal")
    container.stop()
    container.start()
    assert job.token() == token


def test_an_exec_waits_until_the_dump_is_done(containerd, node, name):
    containerd.start_job(name).do("ballast = os.urandom(256 << 20)")
    marker = node.path(f"/run/containerd/runc/default/.tardis-{name}")
    saving = node.spawn("tardis", "checkpoint", "--leave-running", name)
    wait_for(lambda: '"step": "dumping"' in marker.read_text(), "the dump")
    containerd.ctr("tasks", "exec", "--exec-id=probe", name, "true")
    assert '"step": "dumping"' not in marker.read_text()
    assert saving.wait() == 0
    containerd.remove(name)


def test_a_slip_in_the_settings_costs_a_running_job_nothing(containerd, node, name, configure):
    node.sh("umask 077; mkdir -p /etc/tardis; head -c 32 /dev/urandom | base64 >/etc/tardis/keys")
    configure(encryption_key_file="/etc/tardis/keys", allowed_host_paths=["/mnt"])
    token, good = containerd.start_job(name, ON_STOP).token(), node.path(CONFIG).read_text()
    node.write(CONFIG, good.replace("]", ""))
    assert "config.toml" in create(containerd, f"{name}-new").stderr
    containerd.ctr("tasks", "kill", name)
    containerd.wait_stopped(name)
    containerd.remove(name)
    node.write(CONFIG, good)
    assert containerd.start_job(name, ON_STOP).token() == token
    containerd.remove(name)


def test_a_slip_in_the_defaults_is_logged_for_each_container(containerd, node, name, configure):
    configure(defaults={"TARDIS_ENABEL": "1"})
    containerd.start_job(name, enable=False)
    [line] = node.log(name, "variable.invalid")
    assert "did you mean TARDIS_ENABLE?" in line["message"]
    containerd.remove(name)


def test_patient_waits_for_a_node_that_can_and_not_for_a_changed_container(containerd, node, name):
    env = {"TARDIS_RESTORE": "patient", "RATE": "0.1"}
    token = containerd.start_job(name, env).token()
    checkpoint(containerd, name)
    node.sh("sed -E 's/ (sse4_2|crc32)//' /proc/cpuinfo >/run/cpu; mount --bind /run/cpu /proc/cpuinfo")
    try:
        assert "held back, and keeps its checkpoint" in create(containerd, name, env).stderr
    finally:
        node.run("umount", "/proc/cpuinfo")
    assert containerd.start_job(name, env).token() == token
    checkpoint(containerd, name)
    job = containerd.start_job(name, env | {"RATE": "0.5"})
    assert job.token() != token and job.ask("os.environ['RATE']") == "0.5"
    containerd.remove(name)
