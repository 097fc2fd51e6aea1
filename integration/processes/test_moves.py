"""What is saved comes back in a new container, and what would not is said while the job still runs."""

import io
import json
import tarfile

import pytest
import zstandard
from docker.errors import APIError
from docker.types import Mount, Ulimit

from integration.moves import HOLDINGS, Mover, serve_sockets
from integration.scenes import generations, metrics
from integration.testbed.node import wait_for

ON_STOP, TIMED = {"TARDIS_CHECKPOINT_ON_STOP": "1"}, {"TARDIS_CHECKPOINT_INTERVAL": "1h"}
WHOLE = """
    bound_listener workers_connection connected_datagrams remembered_name ping multipath_or_plain ring_or_none
    scratch_files hosts_file growing_feed cgroup_limit outside_stream outside_datagrams inner_mount
    finished_listing database database_with_a_log shared_segment child
"""
# What a job holds, the kind of finding, and a word of its subject.
OBSTACLES = {
    "thread_file": ("thread_file", "/task/"),
    "half_listing": ("listing", "/dev/shm/many"),
    "message_queue": ("message_queue", "/orders"),
    "netlink_reply": ("netlink", "socket:"),
    "many_pipes": ("pipes", "pipes"),
    "multipath_or_plain": ("mptcp", "socket:"),
    "ring_or_none": ("io_uring", "io_uring"),
}
SCRATCH = Mount("/scratch", None)

pytestmark = pytest.mark.usefixtures("no_container_is_left")


def check(node, *words, code):
    done = node.run("tardis", "check", *words, check=False)
    assert done.returncode == code, done.stdout + done.stderr
    return json.loads(done.stdout) if "--json" in words else done.stdout


def test_all_that_a_job_holds_comes_back_twice(docker, node, name):
    control = f"/var/tmp/control/{name}"
    node.sh(f"""
        mkdir -p {control}; echo first >{control}/feed
        mount -m -t tmpfs -o size=1m outer /mnt/outer; mount --make-shared /mnt/outer
        mount -m -t tmpfs -o size=1m inner /mnt/outer/inner; printf inner >/mnt/outer/inner/file
    """)
    serve_sockets(node, control)
    mounts = [SCRATCH, Mount("/nested", "/mnt/outer", "bind", propagation="rslave")]
    it = Mover(docker, name, ON_STOP, mounts=mounts, mem_limit="400m")
    it.job.do(HOLDINGS)
    it.job.do(f"hold(*{WHOLE.split()})")
    [said] = check(node, name, "--json", code=0)
    assert 1 <= said.pop("last_checkpoint_seconds") < 10
    assert said == {"job": f"moby/{name}", "survives": True, "findings": []}
    assert generations(node, name, namespace="moby") == []
    assert it.job.ask("syslog.send(b'x'), stream.send(b'x')") == (1, 1)
    it.job.do("hold('unaccepted_stream')")
    assert "would survive" in check(node, "--all", code=0)

    for limit in 300, 200:
        it.stop()
        node.sh(f"echo more >>{control}/feed; mount -m -t tmpfs -o size=1m new /mnt/outer/new-{limit}")
        it.restore(mem_limit=f"{limit}m", sysctls={"net.core.somaxconn": str(limit)})
        assert it.job.ask("broken()") == {}
        assert it.job.ask("int(Path(memory_limit_path()).read_text())") == limit << 20
        assert it.job.ask("int(Path('/proc/sys/net/core/somaxconn').read_text())") == limit
        node.sh(f"mountpoint /mnt/outer/inner; mount -m -t tmpfs -o size=1m later /mnt/outer/later-{limit}")
        assert it.job.ask(f"all(os.path.ismount(f'/nested/{{each}}-{limit}') for each in ('new', 'later'))")

        node.sh(f"echo hello >/dev/tcp/{it.address}/7100")
        assert it.job.ask("bound.accept()[0].recv(5)") == b"hello"
        hear = "import socket; s = socket.socket(type=2); s.bind(('', 7102)); print(s.recvfrom(1)[1][0])"
        for send in "to_gateway.send(b'x')", "socket.socket(type=2).sendto(b'x', to_gateway.getpeername())":
            gateway = node.spawn("python3", "-c", hear)
            wait_for(lambda: "7102" in node.run("ss", "-uln").stdout, "the node to listen")
            it.job.ask(send)
            assert (gateway.wait(30), gateway.output().strip()) == (0, it.address)
        # The job does not answer for the address that is now its neighbour's.
        old = it.job.ask("bound.getsockname()[0]")
        node.run("ip", "neighbour", "flush", "dev", "docker0")
        assert "refused" in node.sh(f"echo >/dev/tcp/{old}/7100", check=False).stderr
    assert it.complaints() == []


def test_each_obstacle_is_foretold_and_none_ends_the_job_or_replaces_its_checkpoint(docker, node, name):
    options = {
        "security_opt": ["seccomp=unconfined"],
        "ulimits": [Ulimit(name="nofile", soft=2048, hard=2048)],
    }
    it = Mover(docker, name, {"TARDIS_BLOCK_UNSAVEABLE": "0", **TIMED}, **options)
    it.job.do(HOLDINGS)
    it.save()
    it.job.do(f"hold(*{[*OBSTACLES]})")
    [answer] = check(node, name, "--json", code=6)
    found = {each["kind"]: each for each in answer["findings"]}
    assert found.keys() == {kind for kind, _ in OBSTACLES.values()} and answer["survives"] is False
    for kind, subject in OBSTACLES.values():
        assert subject in found[kind]["subject"] and found[kind]["remedy"]
        assert (found[kind]["process"], found[kind]["pid"]) == ("python3", 1)
    wait_for(lambda: f'tardis_job_at_risk{{tardis_job="moby/{name}"}} 1' in metrics(node), "the metric")

    held = {holding: found[kind]["message"] for holding, (kind, _) in OBSTACLES.items()}
    while held:
        done = node.run("tardis", "checkpoint", name, check=False)
        assert done.returncode and "CRIU said" not in done.stderr
        [named] = [holding for holding, message in held.items() if message in done.stderr]
        del held[named]
        it.job.do(f"release('{named}')")
    assert (it.job.token(), generations(node, name, namespace="moby")) == (it.token, ["gen-1"])

    assert "would survive" in check(node, name, code=0)
    it.save()
    it.kill()
    it.restore(env={"TARDIS_BLOCK_UNSAVEABLE": "1"})
    assert it.job.ask("broken()") == {}


def test_saved_volumes_are_wound_back_exactly(docker, node, name):
    out = f"/var/tmp/{name}"
    node.sh(f"mkdir {out}; echo input >{out}/unchanged")
    env = {**TIMED, "TARDIS_SAVE_MOUNTS": "/out,/work", "TARDIS_WORKDIR_CONTAINER_PATH": "/work"}
    it = Mover(docker, name, env, volumes=[f"{out}:/out"], mounts=[Mount("/image", None)])
    step = """
        for top in tops:
            with open(f'{top}/results', 'a') as file: file.write(step)
            Path(f'{top}/made-{step}').write_text(step)
        in_place.seek(0); in_place.write(step.encode())
    """
    files = "{str(p): p.read_text() for top in tops for p in Path(top).rglob('*') if p.is_file()}"
    node.write(f"/var/tmp/control/{name}/needed", "")
    it.job.do("tops = '/out', '/work', '/image'")
    it.job.do("in_place, needed = open('/out/table', 'w+b', 0), open('/control/needed'); step = '1'")
    it.job.do(step)
    it.job.do("os.remove('/image/delete.txt')")
    it.save()
    saved, inode = it.job.ask(files), node.path(f"{out}/unchanged").stat().st_ino
    it.job.do("step = '2'; os.remove('/out/made-1')")
    it.job.do(step)
    newer = {path.name: path.read_text() for path in node.path(out).iterdir()}
    it.kill()

    # A restore that fails, here for want of a file, puts the newer files back.
    node.run("mv", f"/var/tmp/control/{name}/needed", "/var/tmp/log")
    with pytest.raises(APIError, match="/control/needed is gone"):
        docker.create(name, it.env | {"TARDIS_RESTORE": "required"}, **it.options).start()
    docker.client.containers.get(name).remove(v=True)
    assert {path.name: path.read_text() for path in node.path(out).iterdir()} == newer
    node.run("mv", "/var/tmp/log", f"/var/tmp/control/{name}/needed")

    it.restore()
    assert it.job.ask(files) == saved and node.path(f"{out}/unchanged").stat().st_ino == inode
    [wound_back] = it.log("restore.wound_back")
    [archive, _] = sorted(node.path(wound_back["path"]).glob("*.tar.zst"))
    raw = zstandard.ZstdDecompressor().stream_reader(archive.read_bytes(), read_across_frames=True).read()
    with tarfile.open(fileobj=io.BytesIO(raw)) as aside:
        kept = {each.name[2:]: aside.extractfile(each).read().decode() for each in aside if each.isfile()}
    assert kept == {key: text for key, text in newer.items() if key != "unchanged"}


def test_the_job_takes_part_and_a_hook_that_fails_costs_nothing(docker, node, name):
    hooks = {
        "TARDIS_BEFORE_CHECKPOINT": 'echo "$TARDIS_TRIGGER $PLACE" >>/before; echo oops; '
        "[ -e /hang ] && sleep 99",
        "TARDIS_AFTER_RESTORE": 'echo "$PLACE $(hostname -i)" >/after',
        "TARDIS_HOOK_TIMEOUT": "3s",
    }
    it = Mover(docker, name, {**ON_STOP, **hooks, "PLACE": "old"}, security_opt=["seccomp=unconfined"])
    it.job.do(HOLDINGS)
    it.job.do("hold('ring_or_none', 'multipath_or_plain')")
    it.save()
    it.job.do("Path('/hang').touch()")
    it.stop()
    it.restore(env={"PLACE": "new", "TARDIS_IGNORE_VARIABLES": "PLACE"})
    assert it.job.ask("Path('/before').read_text(), broken()") == ("manual old\nstop old\n", {})
    assert it.job.ask("Path('/after').read_text()") == f"new {it.address}\n"
    assert [line["message"].partition("failed: ")[2] for line in it.log("job_hook.failed")] == [
        "it exited 1: oops",
        "it did not end within 3s: oops",
    ]


def test_a_cgroup_namespace_shows_the_new_containers_limits(docker, name):
    it = Mover(docker, name, ON_STOP, cgroupns="private", mem_limit="400m")
    it.job.do(HOLDINGS)
    it.job.do("hold('cgroup_limit')")
    it.stop()
    it.restore(mem_limit="300m")
    assert it.job.ask("broken(), int(Path(memory_limit_path()).read_text())") == ({}, 300 << 20)
    assert it.job.ask("{line.split(':')[2] for line in Path('/proc/self/cgroup').read_text().split()}") == {
        "/"
    }
