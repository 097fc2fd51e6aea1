"""The main job under real containerd, runc and CRIU: checkpoint, create again, carry on."""

import pytest

from integration import scenes
from integration.scenes import STORE, change_files, checkpoint, events, files_of, generations, reasons
from integration.testbed.containerd import Containerd
from integration.testbed.node import wait_for

TASKS = "/run/containerd/io.containerd.runtime.v2.task/default"


def test_two_cycles_keep_memory_new_files_and_deletions(containerd, node, name):
    job = containerd.start_job(name)
    token = job.token()
    for cycle, doomed in enumerate(["/image/delete.txt", "/image/delete-dir/a.txt"]):
        job.do(f"Path('/new{cycle}').write_text('{cycle}'); os.remove('{doomed}')")
        files = files_of(job)
        assert checkpoint(containerd, name) == 137
        job = containerd.start_job(name)
        assert job.token() == token
        assert files_of(job) == files
        assert not job.ask(f"os.path.exists('{doomed}')")
    assert containerd.output(name).count("job started") == 1
    assert generations(node, name) == ["gen-2"]
    assert str(node.path(f"{STORE}/default/{name}").readlink()) == f".jobs/{name}/gen-2"
    assert [line for line in node.log(name) if line["level"] != "INFO"] == []


def test_the_log_has_each_call_as_it_came_and_as_it_ran(containerd, node, name):
    containerd.start_job(name, env={"PASSWORD": "hunter2"})
    checkpoint(containerd, name)
    containerd.start_job(name, env={"PASSWORD": "hunter2"})
    dump, restore = node.log(name, "call.modified")
    assert {"--work-path", "--leave-running"} <= set(dump["argv"])
    assert not {"--work-path", "--leave-running"} & set(dump["modified_argv"])
    assert dump["modified_argv"][dump["modified_argv"].index("--image-path") + 1].startswith(STORE)
    at = restore["argv"].index("create")
    assert restore["modified_argv"][: at + 4] == [
        *restore["argv"][:at],
        *("restore", "--detach", "--image-path", f"{STORE}/default/{name}"),
    ]
    wait_for(lambda: len(node.log(name, "call.skipped")) == 3, "the skipped calls' lines")
    assert sorted(line["argv"][-2] for line in node.log(name, "call.skipped")) == [
        "delete",
        "resume",
        "start",
    ]
    again = node.run("tardis-runc", "--root", "/run/containerd/runc/default", "start", name, check=False)
    assert "cannot start an already running container" in again.stderr
    [hook] = node.log(name, "restore.files_in")
    assert (hook["call_id"], hook["namespace"]) == (restore["call_id"], "default")
    assert "hunter2" not in node.log_text()


def test_a_checkpoint_of_the_container_with_its_task(containerd, name):
    token = containerd.start_job(name).token()
    containerd.ctr("containers", "checkpoint", "--task", name, f"checkpoint/{name}", check=False)
    containerd.wait_stopped(name)
    containerd.remove(name)
    assert containerd.start_job(name).token() == token


@pytest.mark.parametrize(
    ("env", "store", "work"),
    [
        ({}, STORE, "/var/lib/tardis/work"),
        (
            {"TARDIS_CHECKPOINT_HOST_PATH": "/var/tmp/my store/"},
            "/var/tmp/my store",
            "/var/tmp/my store/.work",
        ),
        (
            {"TARDIS_CHECKPOINT_HOST_PATH": "/var/tmp/loses", "TARDIS_NETWORKFS_HOST_PATH": "/mnt"},
            "/mnt/checkpoint",
            "/mnt/work",
        ),
    ],
    ids=["default", "host path", "network path"],
)
def test_each_location_holds_the_checkpoint_and_the_work_directory(containerd, node, name, env, store, work):
    env = {**env, "TARDIS_WORKDIR_CONTAINER_PATH": "/work"}
    job = containerd.start_job(name, env)
    token = job.token()
    assert job.ask("os.getcwd()") == "/work"
    job.do("Path('result').write_text('42')")
    checkpoint(containerd, name)
    assert node.path(f"{store}/default/{name}/manifest.json").exists()
    assert node.path(f"{store}/default/{name}/.").stat().st_mode & 0o777 == 0o700
    assert node.path(f"{work}/default/{name}/result").read_text() == "42"
    assert not node.path("/var/tmp/loses").exists()

    job = containerd.start_job(name, env)
    assert job.token() == token
    assert job.ask("Path('result').read_text()") == "42"


@pytest.mark.parametrize("code", [0, 3])
def test_only_exit_0_removes_the_checkpoint(containerd, node, name, code):
    env = {"TARDIS_WORKDIR_CONTAINER_PATH": "/work"}
    token = containerd.start_job(name, env).token()
    checkpoint(containerd, name)
    containerd.start_job(name, env).exit(code)
    containerd.wait_stopped(name)
    assert containerd.remove(name) == code
    [exited] = [line for line in node.log(name, "container.exited") if line["exit_code"] == code]
    assert exited["source"] == "ctr"
    for path in (
        f"{STORE}/default/{name}",
        f"{STORE}/default/.jobs/{name}",
        f"/var/lib/tardis/work/default/{name}",
    ):
        assert (node.run("test", "-e", path, check=False).returncode == 0) == bool(code), path
    assert (containerd.start_job(name, env).token() == token) == bool(code)


@pytest.mark.parametrize("cleanup", ["keep", "delete"])
def test_results_stay_unless_the_job_says_delete(containerd, node, name, cleanup):
    env = {"TARDIS_WORKDIR_CONTAINER_PATH": "/work", "TARDIS_WORKDIR_CLEANUP": cleanup}
    job = containerd.start_job(name, env)
    job.do("Path('result').write_text('42'); os.symlink('/etc', 'etc')")
    job.exit(0)
    containerd.wait_stopped(name)
    containerd.remove(name)
    assert node.path(f"/var/lib/tardis/work/default/{name}/result").exists() == (cleanup == "keep")
    wait_for(lambda: not list(node.path("/var/lib/tardis/work/default").glob(".trash-*")), "the purge")
    assert node.path("/etc/passwd").exists()


def test_the_containers_user_owns_the_work_directory(containerd, name):
    job = containerd.start_job(
        name, {"TARDIS_WORKDIR_CONTAINER_PATH": "/work"}, flags=["--user", "1000:1000"]
    )
    assert job.ask("os.stat('.')[4:6], Path('result').write_text('42')") == ((1000, 1000), 2)


def test_a_mounted_destination_fails_the_create(containerd, node, name):
    made = containerd.run(
        name,
        env={"TARDIS_ENABLE": 1, "TARDIS_WORKDIR_CONTAINER_PATH": "/control"},
        flags=containerd.job_flags(name),
        check=False,
    )
    assert made.returncode and "/control cannot be the work directory" in made.stderr
    assert reasons(node, name, "create.refused") == ["workdir_mounted"]


def test_a_cwd_that_is_set_is_replaced_with_a_warning(containerd, node, name):
    job = containerd.start_job(name, {"TARDIS_WORKDIR_CONTAINER_PATH": "/work"}, flags=["--cwd", "/image"])
    assert job.ask("os.getcwd()") == "/work"
    assert [line["level"] for line in node.log(name, "workdir.cwd_replaced")] == ["WARNING"]


def test_a_failed_restore_leaves_the_fresh_start_an_untouched_file_system(containerd, node, name):
    job = containerd.start_job(name)
    token, untouched = job.token(), files_of(job)
    change_files(job)
    job.do("Path('/control/needed').touch(); needed = open('/control/needed')")
    checkpoint(containerd, name)
    (job.control / "needed").unlink()

    job = containerd.start_job(name)
    assert job.token() != token
    assert files_of(job) == untouched
    story = events(node, name)
    assert (
        story.index("restore.files_in") < story.index("restore.rolled_back") < story.index("restore.failed")
    )
    [failed] = node.log(name, "restore.failed")
    assert failed["level"] == "ERROR" and "/control/needed is gone" in failed["message"]

    checkpoint(containerd, name)
    assert generations(node, name) == ["gen-1", "gen-2"]


def test_a_restart_on_the_same_layer_carries_on(containerd, name):
    job = containerd.start_job(name)
    token = job.token()
    job.do("Path('/new').write_text('new')")
    containerd.ctr("tasks", "checkpoint", name)
    containerd.restart_task(name)
    assert job.token() == token
    assert job.ask("Path('/new').read_text()") == "new"


def test_a_crash_and_a_restart_on_the_newer_layer_lose_no_file(containerd, node, name):
    job = containerd.start_job(name)
    token = job.token()
    job.do("Path('/new').write_text('old')")
    checkpoint(containerd, name)
    job = containerd.start_job(name)
    job.do("Path('/new').write_text('newer'); Path('/new2').write_text('newest')")
    files = files_of(job)
    job.exit(3)
    containerd.restart_task(name)

    assert job.token() != token
    assert files_of(job) == files
    assert reasons(node, name, "restore.failed") == ["layer_newer"]
    assert generations(node, name) == ["gen-1"]


@pytest.mark.parametrize(
    "env", [{}, {"TARDIS_ENABLE": "0"}, {"TARDIS_ENABLE": ""}], ids=["absent", "0", "empty"]
)
def test_a_container_that_did_not_opt_in_is_untouched(containerd, node, name, env):
    spy = f"/var/tmp/spy-{name}"
    node.write(spy, f'#!/bin/sh\ncp -n config.json {spy}.json\nexec tardis-runc "$@"\n', mode=0o755)
    job = containerd.start_job(name, env, enable=False, runtime=spy)
    assert node.path(f"{TASKS}/{name}/config.json").read_bytes() == node.path(f"{spy}.json").read_bytes()
    token = job.token()
    containerd.ctr("tasks", "checkpoint", name)
    assert job.token() == token
    job.exit(7)
    containerd.wait_stopped(name)
    assert containerd.remove(name) == 7
    assert node.log(name) == []
    assert not node.path(f"{STORE}/default/.jobs/{name}").exists()


def test_a_layer_that_cannot_be_saved_runs_the_original_arguments(containerd, node, name):
    job = containerd.start_job(name)
    token = job.token()
    job.do("for _ in range(1100): os.mkdir('d'); os.chdir('d')\nos.chdir('/')")
    containerd.ctr("tasks", "checkpoint", "--image-path", f"/var/tmp/{name}", name)
    assert job.token() == token
    assert node.path(f"/var/tmp/{name}/inventory.img").exists()
    assert reasons(node, name, "call.fallback") == ["layer_failed"]
    assert generations(node, name) == []


def test_the_wrapper_starts_an_agent_in_time_for_a_job_that_exits_at_once(fresh_node):
    containerd = Containerd(fresh_node).start()
    image = containerd.load("busybox").name
    command = "run", "--rm", "--runc-binary", "tardis-runc", "--env", "TARDIS_ENABLE=1", image, "quick"
    done = containerd.ctr(*command, "sh", "-c", "echo out; echo err >&2; exit 5", check=False)
    assert (done.returncode, done.stdout, done.stderr) == (5, "out\n", "err\n")
    assert [(line["exit_code"], line["source"]) for line in fresh_node.log("quick", "container.exited")] == [
        (5, "ctr")
    ]
    assert len(fresh_node.log(event="agent.started")) == 1
    assert not list(fresh_node.path("/var/lib/tardis/state/containers").iterdir())


def test_the_agent_finishes_a_delete_that_was_cut_off_once_containerd_has_forgotten(fresh_node, name):
    containerd = Containerd(fresh_node).start()
    with scenes.patched(fresh_node, "tardis.wrapper.delete", "handle = lambda context: 0"):
        containerd.start_job(name).exit(3)
        containerd.wait_stopped(name)
        containerd.remove(name)
        root = fresh_node.path("/run/containerd/runc/default")
        assert (root / name).exists()
        wait_for(lambda: not any(root.iterdir()), "runc's state and the record to go")
