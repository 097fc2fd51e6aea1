"""Real Docker, with `--runtime tardis`."""

import pytest
from docker.errors import APIError

from integration.scenes import STORE, generations, reasons
from integration.testbed.bundle import slow_dumps
from integration.testbed.node import wait_for

ON_STOP = {"TARDIS_CHECKPOINT_ON_STOP": "1"}
SERVE_TOKEN = """
    import socket, threading
    server = socket.create_server(('0.0.0.0', 8000))
    def serve():
        while True:
            with server.accept()[0] as client:
                client.sendall(token.encode())
    threading.Thread(target=serve).start()
"""

pytestmark = pytest.mark.usefixtures("no_container_is_left")


def ask_port(node, port):
    return node.sh(f"cat </dev/tcp/127.0.0.1/{port}").stdout


def test_stop_and_start_keep_memory_files_logs_exec_ports_and_volumes(docker, node, name):
    options = {"ports": {8000: ("127.0.0.1", 8080)}, "volumes": [f"{name}:/data"]}
    container, job = docker.start_job(name, ON_STOP, **options)
    token = job.token()
    job.do(SERVE_TOKEN)
    job.do("data = open('/data/lines', 'w', 1); os.remove('/image/delete.txt')")
    for cycle in "ab":
        job.do(f"for top in '', '/dev/shm': Path(top + '/{cycle}').write_text(token)")
        container.stop()
        assert container.wait()["StatusCode"] == 137
        container.start()
        assert job.token() == ask_port(node, 8080) == token
        job.do(f"print('{cycle}', file=data); print('out {cycle}'); print('err {cycle}', file=sys.stderr)")
        assert container.exec_run(["cat", "/a", f"/dev/shm/{cycle}"]) == (0, 2 * token.encode())
    assert not job.ask("os.path.exists('/image/delete.txt')")
    assert node.path(docker.client.volumes.get(name).attrs["Mountpoint"] + "/lines").read_text() == "a\nb\n"
    wait_for(lambda: container.logs(stdout=False) == b"err a\nerr b\n", "the job's standard error")
    wait_for(lambda: container.logs(stderr=False) == b"job started\nout a\nout b\n", "the job's output")
    assert [line for line in node.log(container.id) if line["level"] != "INFO"] == []


def test_a_new_container_of_the_job_carries_on_after_docker_checkpoint(docker, node, name):
    container, job = docker.start_job(name, {"TARDIS_JOB": name})
    token = job.token()
    job.do(SERVE_TOKEN)
    job.do("Path('/new').write_text('new'); os.remove('/image/delete.txt')")
    node.run("docker", "checkpoint", "create", name, "first")
    container.wait()
    container.remove()

    docker.start_job(name, {"TARDIS_JOB": name}, ports={8000: ("127.0.0.1", 8081)})
    assert job.token() == ask_port(node, 8081) == token
    assert job.ask("Path('/new').read_text(), os.path.exists('/image/delete.txt')") == ("new", False)


def test_start_with_dockers_own_checkpoint_gets_the_jobs(docker, node, name):
    # With a network of its own, Docker 28 fails this command before it calls any runtime.
    container, job = docker.start_job(name, network_mode="host")
    token = job.token()
    node.run("docker", "checkpoint", "create", name, "first")
    container.wait()
    # Docker uploads the checkpoint again, which fails while its containerd still has the first copy.
    ctr = "ctr", "--address=/run/docker/containerd/containerd.sock", "--namespace=moby"
    wait_for(lambda: not node.run(*ctr, "content", "list", "--quiet").stdout, "containerd to drop its copy")
    node.run("docker", "start", "--checkpoint", "first", name)
    assert job.token() == token
    assert container.exec_run("true").exit_code == 0


@pytest.mark.parametrize("code", [0, 3])
def test_only_exit_0_cleans_up_after_tardis_checkpoint(docker, node, name, code):
    container, job = docker.start_job(name, {"TARDIS_WORKDIR_CONTAINER_PATH": "/work"})
    token = job.token()
    node.run("tardis", "checkpoint", container.id[:12])
    container.wait()
    container.start()
    assert (job.token(), job.ask("os.getcwd()")) == (token, "/work")
    job.exit(code)
    assert container.wait()["StatusCode"] == code
    wait_for(lambda: len(node.log(container.id, "container.retired")) == 2, "the delete")
    assert node.log(container.id, "container.exited")[-1]["source"] == "ctr"
    assert node.path(f"{STORE}/moby/.jobs/{container.id}").exists() == bool(code)
    assert node.path(f"/var/lib/tardis/work/moby/{container.id}").exists() == bool(code)


@pytest.mark.parametrize("interval", ["off", "1h"])
def test_a_crash_and_a_start_wind_back_only_a_job_with_an_interval(docker, node, name, interval):
    container, job = docker.start_job(name, {"TARDIS_CHECKPOINT_INTERVAL": interval})
    token = job.token()
    job.do("Path('/new').write_text('old')")
    node.run("tardis", "checkpoint", "--leave-running", container.id)
    job.do("Path('/new').write_text('newer')")
    container.kill()
    container.wait()

    container.start()
    if interval == "off":
        assert job.token() != token and job.ask("Path('/new').read_text()") == "newer"
        assert reasons(node, container.id, "restore.failed") == ["layer_newer"]
        assert generations(node, container.id, namespace="moby") == ["gen-1"]
    else:
        assert job.token() == token and job.ask("Path('/new').read_text()") == "old"
        [saved] = node.log(container.id, "restore.wound_back")
        assert node.run("tar", "-xOf", f"{saved['path']}/layer.tar.zst").stdout == "newer"


def test_a_restart_policy_brings_a_crashed_job_back_from_its_timed_checkpoint(docker, node, name):
    policy = {"Name": "on-failure"}
    container, job = docker.start_job(name, {"TARDIS_CHECKPOINT_INTERVAL": "3s"}, restart_policy=policy)
    token, taken = job.token(), len(node.log(container.id, "checkpoint.succeeded"))
    wait_for(lambda: len(node.log(container.id, "checkpoint.succeeded")) > taken, "a timed checkpoint")
    job.exit(3)
    wait_for(lambda: node.log(container.id, "restore.succeeded"), "Docker to restart the container")
    assert job.token() == token


def test_a_terminal_and_dockers_init_survive_a_checkpoint_that_outlasts_the_grace(docker, name):
    container, job = docker.start_job(name, ON_STOP, tty=True, stdin_open=True, init=True)
    token = job.token()
    with slow_dumps(docker.node):
        container.restart(timeout=1)
    assert job.token() == token
    job.do("print('terminal', os.isatty(1))")
    wait_for(lambda: b"terminal True" in container.logs(), "the job's output")


def test_a_second_container_of_a_running_job_is_refused_with_the_reason(docker, name):
    _, job = docker.start_job(name, {"TARDIS_JOB": name})
    token = job.token()
    with pytest.raises(APIError, match=f"tardis: .*moby/{name}"):
        docker.create(f"{name}-2", {"TARDIS_JOB": name}).start()
    assert job.token() == token


def test_a_stop_of_the_daemon_checkpoints_its_jobs(docker, name):
    _, job = docker.start_job(name, ON_STOP, restart_policy={"Name": "always"})
    token = job.token()
    docker.stop()
    docker.start()
    assert job.token() == token
