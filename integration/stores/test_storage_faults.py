"""Full, read-only and stalled stores, an unwritable log, damaged state: nothing is lost or hangs."""

import errno

import pytest

from integration.scenes import STATE, checkpoint, create, generations, reasons
from integration.testbed.netfs import NetFs
from integration.testbed.node import wait_for


@pytest.fixture(params=["tmpfs", "ext4"])
def small_store(request, node, name):
    """CRIU writes straight to a tmpfs. A disk other than Tardis's own gets a compressed copy."""
    path = f"/var/tmp/{name}"
    node.run("mkdir", path)
    if request.param == "tmpfs":
        node.run("mount", "-t", "tmpfs", "-o", "size=48m,mode=700", "small", path)
    else:
        node.sh(f"truncate -s 48M {path}.img; mkfs.ext4 -q -m0 {path}.img; mount -o loop {path}.img {path}")
    return path


def fails_and_runs_on(containerd, id, token, said):
    attempt = containerd.ctr("tasks", "checkpoint", id, check=False)
    assert attempt.returncode and said in attempt.stderr, attempt.stderr
    assert containerd.job(id).token() == token


def test_a_second_checkpoint_on_a_full_disk_leaves_the_first(containerd, node, name, small_store):
    env = {"TARDIS_CHECKPOINT_HOST_PATH": small_store}
    token = containerd.start_job(name, env).token()
    checkpoint(containerd, name)
    containerd.start_job(name, env).do("ballast = os.urandom(64 << 20)")
    fails_and_runs_on(containerd, name, token, "no checkpoint was taken")
    assert reasons(node, name, "checkpoint.failed") == ["disk_full"]
    wait_for(lambda: int(node.run("du", "-sm", small_store).stdout.split()[0]) < 16, "the space to be freed")
    containerd.remove(name)
    job = containerd.start_job(name, env)
    assert job.token() == token
    assert not job.ask("'ballast' in dir()")


def test_a_store_with_no_byte_left_refuses_a_create_and_loses_nothing(containerd, node, name, small_store):
    env = {"TARDIS_CHECKPOINT_HOST_PATH": small_store}
    token = containerd.start_job(name, env).token()
    checkpoint(containerd, name)
    wait_for(lambda: not any(node.path(small_store).glob("*/.jobs/.trash-*")), "the space to be freed")
    # ext4 refuses a large write while it still has blocks, so small files take the rest.
    crumb = "dd if=/dev/zero of=crumb$n bs=1k count=1 conv=fsync status=none"
    node.sh(
        f"cd {small_store}; cat /dev/zero >filler || sync filler; n=0; while {crumb}; do n=$((n+1)); done"
    )
    made = create(containerd, name, env)
    assert made.returncode and "No space left" in made.stderr, made.stderr
    # Room for the claim is all that a restore needs.
    node.run("truncate", "--size=-64K", f"{small_store}/filler")
    assert containerd.start_job(name, env).token() == token


def test_a_read_only_store(containerd, node, name):
    store = f"/var/tmp/{name}"
    node.sh(f"mkdir {store}; mount --bind {store} {store}")
    env = {"TARDIS_CHECKPOINT_HOST_PATH": store}
    token = containerd.start_job(name, env).token()
    node.run("tardis", "checkpoint", "--leave-running", name)
    wait_for(
        lambda: not node.run("mount", "-o", "remount,bind,ro", store, check=False).returncode, "a remount"
    )
    fails_and_runs_on(containerd, name, token, "Read-only file system")
    containerd.remove(name)
    assert "Read-only file system" in create(containerd, name, env).stderr
    node.run("mount", "-o", "remount,bind,rw", store)
    assert containerd.start_job(name, env).token() == token


def test_a_store_that_refuses_chown_as_an_efs_access_point_does(containerd, node, name):
    NetFs(node, f"/var/tmp/{name}", f"/mnt/{name}").fail_with(errno.EPERM)
    env = {"TARDIS_NETWORKFS_HOST_PATH": f"/mnt/{name}", "TARDIS_WORKDIR_CONTAINER_PATH": "/work"}
    node.sh(f"mkdir -p /var/tmp/{name}/work/default/{name}; chown 50000 /var/tmp/{name}/work/default/{name}")
    token = containerd.start_job(name, env).token()
    checkpoint(containerd, name)
    assert containerd.start_job(name, env).token() == token
    assert node.log(name, "workdir.not_owned")


def test_a_stalled_store_hangs_no_call(containerd, node, name, configure):
    configure(store_timeout=2, claim_lease=300)
    mount = NetFs(node, f"/var/tmp/{name}", f"/mnt/{name}")
    env = {"TARDIS_NETWORKFS_HOST_PATH": f"/mnt/{name}"}
    token = containerd.start_job(name, env).token()
    node.run("tardis", "checkpoint", "--leave-running", name)
    mount.cut_off()
    try:
        fails_and_runs_on(containerd, name, token, "did not answer for 2s")
        containerd.remove(name)
        assert "did not answer for 2s" in create(containerd, name, env).stderr
        containerd.start_job(f"{name}-local")
    finally:
        mount.reconnect()
    assert containerd.start_job(name, env).token() == token


def test_a_store_that_stalls_in_the_middle_thaws_the_job(containerd, node, name, configure):
    configure(store_timeout=2, claim_lease=300)
    mount = NetFs(node, f"/var/tmp/{name}", f"/mnt/{name}")
    job = containerd.start_job(name, {"TARDIS_NETWORKFS_HOST_PATH": f"/mnt/{name}"})
    token = job.token()
    job.do("ballast = os.urandom(200 << 20)")
    command = node.spawn("tardis", "checkpoint", name)
    wait_for(lambda: list(node.path(f"/var/tmp/{name}").glob("**/pack-*")), "the copy to begin")
    mount.cut_off()
    try:
        assert command.wait() == 1
        assert job.token() == token
    finally:
        mount.reconnect()
    assert reasons(node, name, "checkpoint.failed") == ["storage_stalled"]
    assert generations(node, name, f"/var/tmp/{name}/checkpoint") == []
    containerd.remove(name)


@pytest.mark.parametrize("log_file", ["/proc/none/tardis.log", "/dev/full", "/var/tmp/fifo"])
def test_an_unwritable_log_changes_nothing(containerd, node, name, configure, log_file):
    node.sh("test -p /var/tmp/fifo || mkfifo /var/tmp/fifo")
    configure(log_file=log_file)
    token = containerd.start_job(name).token()
    checkpoint(containerd, name)
    assert containerd.start_job(name).token() == token
    assert containerd.output(name) == "job started\n"


@pytest.mark.parametrize(
    "content", ["", '{"version": 1, "container": 3}', "\0" * 100], ids=["empty", "wrong", "zeros"]
)
@pytest.mark.parametrize("marker_too", [False, True], ids=["record", "record and marker"])
def test_a_corrupt_state_file(containerd, node, name, content, marker_too):
    token = containerd.start_job(name).token()
    [record] = node.path(f"{STATE}/containers").glob(f"default_{name}_*/record.json")
    record.write_text(content)
    if marker_too:
        node.write(f"/run/containerd/runc/default/.tardis-{name}", content)
    checkpoint(containerd, name)
    assert containerd.start_job(name).token() == token
    assert node.log(name, "state.damaged")
