"""Real Podman, with `--runtime tardis-runc`."""

import pytest

from integration.scenes import STORE, generations, reasons
from integration.testbed.bundle import slow_dumps
from integration.testbed.node import wait_for
from integration.testbed.podman import Podman

ON_STOP = {"TARDIS_CHECKPOINT_ON_STOP": "1"}


@pytest.fixture(scope="module")
def podman(node):
    return Podman(node)


def test_stop_and_start_carry_the_job_on_until_it_exits_0(podman, node, name):
    job = podman.start_job(name, {**ON_STOP, "TARDIS_WORKDIR_CONTAINER_PATH": "/work"})
    id, token = podman.id(name), job.token()
    for cycle in "ab":
        job.do(f"for top in '', '/dev/shm': Path(top + '/{cycle}').write_text(token)")
        assert "error" not in podman.podman("stop", name).stderr.lower()
        assert podman.wait(name) == 137
        podman.podman("start", name)
        assert job.token() == token
        assert job.ask(f"Path('/a').read_text(), Path('/dev/shm/{cycle}').read_text()") == (token, token)
    assert podman.podman("exec", name, "cat", "/b").stdout == token
    job.do("print('still here')")
    assert generations(node, id, namespace="runc") == ["gen-2"]

    job.exit(0)
    assert podman.wait(name) == 0
    assert podman.podman("logs", name).stdout == "job started\nstill here\n"
    assert not node.path(f"{STORE}/runc/.jobs/{id}").exists()
    assert not node.path(f"/var/lib/tardis/work/runc/{id}").exists()
    assert [line for line in node.log(id) if line["level"] != "INFO"] == []


def test_a_new_container_of_the_job_carries_on_after_tardis_checkpoint(podman, node, name):
    job = podman.start_job(name, {"TARDIS_JOB": name})
    token = job.token()
    job.do("Path('/new').write_text('new'); os.remove('/image/delete.txt')")
    node.run("tardis", "checkpoint", name)
    podman.remove(name)

    podman.start_job(name, {"TARDIS_JOB": name})
    assert job.token() == token
    assert job.ask("Path('/new').read_text(), os.path.exists('/image/delete.txt')") == ("new", False)
    podman.remove(name)


@pytest.mark.parametrize("interval", ["off", "1h"])
def test_a_crash_and_a_start_wind_back_only_a_job_with_an_interval(podman, node, name, interval):
    job = podman.start_job(name, {"TARDIS_CHECKPOINT_INTERVAL": interval})
    id, token = podman.id(name), job.token()
    job.do("Path('/new').write_text('old')")
    node.run("tardis", "checkpoint", "--leave-running", id[:12])
    job.do("Path('/new').write_text('newer')")
    job.exit(3)
    assert podman.wait(name) == 3

    podman.podman("start", name)
    if interval == "off":
        assert job.token() != token and job.ask("Path('/new').read_text()") == "newer"
        assert reasons(node, id, "restore.failed") == ["layer_newer"]
    else:
        assert job.token() == token and job.ask("Path('/new').read_text()") == "old"
        assert node.log(id, "restore.wound_back")
    podman.remove(name)


def test_a_terminal_and_a_network_survive_a_checkpoint_that_outlasts_the_grace(podman, name):
    job = podman.start_job(name, ON_STOP, flags=["--tty", "--network=bridge"])
    token = job.token()
    with slow_dumps(podman.node):
        podman.podman("restart", "--time=1", name)
    assert job.token() == token
    job.do("print('terminal', os.isatty(1))")
    wait_for(lambda: "terminal True" in podman.podman("logs", name).stdout, "the job's output")
    podman.remove(name)


def test_podmans_own_checkpoint_and_restore_work_in_place(podman, node, name):
    job = podman.start_job(name, {"TARDIS_WORKDIR_CONTAINER_PATH": "/work"})
    id, token = podman.id(name), job.token()
    job.do("result = open('result', 'w'); Path('/new').write_text('new')")
    podman.podman("container", "checkpoint", "--leave-running", name)
    assert job.token() == token
    podman.podman("container", "checkpoint", name)
    assert generations(node, id, namespace="runc") == []

    podman.podman("container", "restore", name)
    assert job.token() == token
    job.do("result.write('42'); result.close()")
    assert node.path(f"/var/lib/tardis/work/runc/{id}/result").read_text() == "42"
    node.run("tardis", "checkpoint", id)
    podman.wait(name)
    podman.podman("start", name)
    assert job.token() == token
    podman.remove(name)


def test_a_job_can_still_finish_after_podmans_own_checkpoint_failed(podman, node, name):
    job = podman.start_job(name)
    id = podman.id(name)
    node.run("tardis", "checkpoint", "--leave-running", id)
    job.do("import socket; server = socket.create_server(('127.0.0.1', 80))")
    job.do("ends = socket.create_connection(('127.0.0.1', 80)), server.accept()")
    assert podman.podman("container", "checkpoint", name, check=False).returncode
    job.exit(0)
    assert podman.wait(name) == 0
    assert generations(node, id, namespace="runc") == []


@pytest.mark.parametrize("workdir", [False, True], ids=["plain", "work directory"])
def test_podmans_own_export_gives_a_usable_archive(podman, node, name, workdir):
    job = podman.start_job(name, {"TARDIS_WORKDIR_CONTAINER_PATH": "/work" if workdir else ""})
    token = job.token()
    job.do("Path('new').write_text('new')")
    podman.podman("container", "checkpoint", f"--export=/var/tmp/{name}.tar", name)
    podman.remove(name)

    podman.podman("container", "restore", f"--import=/var/tmp/{name}.tar")
    assert job.token() == token
    assert job.ask("Path('new').read_text()") == "new"
    podman.remove(name)
