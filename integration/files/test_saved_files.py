"""Saved volumes: room, files that change unseen, and a pod's other containers."""

import os

import pytest

from integration.safety.test_killed import WRAPPER, each_step
from integration.scenes import STATE, checkpoint, create, generations, reasons
from integration.testbed.node import wait_for
from integration.testbed.tripwire import Tripwire

TIMED = {"TARDIS_CHECKPOINT_INTERVAL": "1h"}
CONTENT = "{str(p.relative_to(top)): p.read_text() for p in Path(top).rglob('*') if p.is_file()}"


def bind(source, destination):
    return ["--mount", f"type=bind,src={source},dst={destination},options=rbind:rw"]


def small_disk(node, path, size):
    node.run("mount", "--mkdir", "-t", "tmpfs", "-o", f"size={size}", "small", path)
    return path


def save_and(containerd, name, later):
    """Take a checkpoint, let the job go on to `later`, and have it crash."""
    containerd.node.run("tardis", "checkpoint", "--leave-running", name)
    containerd.job(name).do(later)
    containerd.remove(name)


class Pod:
    """The directories that a kubelet makes, and containers that share its emptyDir at /shared."""

    def __init__(self, containerd, name):
        self.containerd, self.node, self.name = containerd, containerd.node, name
        self.uid = os.urandom(4).hex()
        self.home = f"/var/lib/kubelet/pods/{self.uid}"
        self.volume = f"{self.home}/volumes/kubernetes.io~empty-dir/shared"
        self.node.run("mkdir", "-p", self.volume)

    def flags(self, container):
        self.node.write(log := f"{self.home}/containers/{container}/{os.urandom(4).hex()}", "")
        return [*bind(self.volume, "/shared"), *bind(log, "/dev/termination-log")]

    def init(self, container, script):
        self.flags(container)
        self.node.sh(f"sleep 0.05; cd {self.volume}; {script}; sleep 0.05")

    def sidecar(self):
        return self.containerd.start_job(self.uid, flags=self.flags("sidecar"), enable=False)

    def job(self):
        return self.containerd.start_job(self.name, TIMED, flags=self.flags("job"))


def test_newer_data_needs_no_room_on_the_node_and_a_failed_restore_puts_it_back(containerd, node, name):
    volume = small_disk(node, f"/mnt/{name}", "200m")
    options = {"env": TIMED | {"TARDIS_SAVE_MOUNTS": "/out"}, "flags": bind(volume, "/out")}
    job = containerd.start_job(name, **options)
    token = job.token()
    job.do("""
        import mmap
        large = open('/out/large', 'w+b', 0); large.write(os.urandom(1 << 20) * 60)
        Path('/out/counter').write_text('1'); file = open('/out/counter', 'r+b')
        counter = mmap.mmap(file.fileno(), 1); counter[0] = ord('2'); file.close()
        needed = open('/control/needed', 'x').close() or open('/control/needed')
    """)
    # On a tmpfs the last of these changes none of the file's times.
    later = (
        "large.write(bytes(100)); Path('/out/new').write_bytes(os.urandom(100 << 20)); counter[0] = ord('7')"
    )
    save_and(containerd, name, later)
    sums = f"cd {volume}; ls -A; md5sum *"
    newer = node.sh(sums).stdout

    small_disk(node, f"{STATE}/undo", "1m")
    try:
        node.sh(f"cd /var/tmp/control/{name}; mv needed away")
        required = options | {"env": options["env"] | {"TARDIS_RESTORE": "required"}}
        assert "/control/needed" in create(containerd, name, **required).stderr
        assert node.sh(sums).stdout == newer
        node.sh(f"cd /var/tmp/control/{name}; mv away needed")
        assert containerd.start_job(name, **options).token() == token
    finally:
        node.run("umount", "--lazy", f"{STATE}/undo")
    assert job.ask("sorted(os.listdir('/out'))") == ["counter", "large"]
    assert job.ask("os.path.getsize('/out/large'), Path('/out/counter').read_text()") == (60 << 20, "2")
    [saved] = node.log(name, "restore.wound_back")
    rows = node.sh(f"for it in {saved['path']}/*.zst; do tar -tvf $it; done").stdout.splitlines()
    sizes = {row.split()[-1]: int(row.split()[2]) for row in rows if row.startswith("-")}
    assert sizes == {"./new": 100 << 20, "./counter": 1, f"./large@{60 << 20}": 100}
    containerd.remove(name)
    node.run("umount", "--lazy", volume)


@pytest.mark.slow
@pytest.mark.parametrize(("within", "stride"), [("put_in", 6), ("", 13)], ids=["standby", "wrapper"])
def test_a_restore_that_is_killed_leaves_the_next_container_whole_files(
    containerd, node, name, within, stride
):
    node.run("mkdir", volume := f"/var/tmp/{name}")
    tripwire, env = Tripwire(node), TIMED | {"TARDIS_SAVE_MOUNTS": "/out", "TARDIS_RESTORE": "required"}
    job = containerd.start_job(name, env, flags=bind(volume, "/out"))
    token, sums = job.token(), f"cd {volume}; ls -A; md5sum *"
    job.do("Path('/out/log').write_text(token)")
    node.run("tardis", "checkpoint", "--leave-running", name)
    seen = [node.sh(sums).stdout]

    def crash():
        job.do("for it in 'log', 'new': open(f'/out/{it}', 'ab', 0).write(b'newer' * (2 << 20))")
        containerd.remove(name)
        seen[1:] = [node.sh(sums).stdout]

    def restore():
        create(containerd, name, env, flags=bind(volume, "/out"))

    for _ in each_step(tripwire, WRAPPER, "create", stride, restore, crash, within):
        if containerd.status(name) != "RUNNING":
            wait_for(lambda: node.sh(sums, check=False).stdout in seen, "the volume to be whole")
            containerd.start_job(name, env, flags=bind(volume, "/out"))
        assert (job.token(), node.sh(sums).stdout) == (token, seen[0])
    containerd.remove(name)


def test_a_full_store_ends_no_job_and_stops_no_restore(containerd, node, name, configure):
    store, volume = small_disk(node, f"/mnt/{name}", "64m"), f"/var/tmp/{name}"
    node.run("mkdir", volume)
    configure(checkpoint_dir=store)
    options = {"env": TIMED | {"TARDIS_SAVE_MOUNTS": "/out"}, "flags": bind(volume, "/out")}
    job = containerd.start_job(name, **options)
    token = job.token()
    save_and(containerd, name, "Path('/out/new').write_bytes(os.urandom(70 << 20))")
    assert containerd.start_job(name, **options).token() == token
    assert job.ask("os.listdir('/out')") == []
    assert reasons(node, name, "restore.newer_dropped") == ["disk_full"]

    job.do("with open('/large', 'wb') as file: [file.write(os.urandom(1 << 20)) for _ in range(70)]")
    for flags in [], ["--image-path", f"{volume}.images"]:
        done = containerd.ctr("tasks", "checkpoint", *flags, name, check=False)
        assert done.returncode and "No space left" in done.stderr and "writable layer" not in done.stderr
    assert job.token() == token and generations(node, name, store) == ["gen-1"]
    assert node.log(name, "call.fallback") == []
    containerd.remove(name)


def test_a_new_pod_gets_the_jobs_files_and_inputs_and_keeps_its_sidecars(containerd, name):
    def start(pod, word):
        pod.init("first", f"echo {word} >input; echo {word} >consumed")
        (sidecar := pod.sidecar()).do(f"""
            import socket
            os.chdir('/shared'); Path('token').write_text('{word}'); Path('state').write_text('seed')
            Path('log').touch(); log = open('log'); os.mkdir('spool-{word}')
            own = open('own', 'a', 1); print('{word}', file=own)
            server = socket.socket(socket.AF_UNIX); server.bind('socket'); server.listen()
        """)
        pod.init("second", f"echo {word} >later-input")
        return sidecar, pod.job()

    _, job = start(old := Pod(containerd, name), "old")
    token = job.token()
    job.do("""
        top = '/shared'; os.chdir(top); os.remove('consumed'); Path('state').write_text('the job')
        log = open('log', 'a', 1); print(*range(347), sep='\\n', file=log)
    """)
    job.do("import socket; (server := socket.socket(socket.AF_UNIX)).bind('served'); server.listen()")
    checkpoint(containerd, name)
    containerd.remove(old.uid)

    sidecar, job = start(new := Pod(containerd, name), "new")
    assert job.token() == token
    job.do("print(347, file=log); import socket; socket.socket(socket.AF_UNIX).connect('socket')")
    sidecar.do("socket.socket(socket.AF_UNIX).connect('served')")
    lines = "".join(f"{number}\n" for number in range(348))
    assert sidecar.ask("log.read()") == lines
    sidecar.do("print('more', file=own)")
    ours = {"input": "old\n", "later-input": "old\n", "state": "the job", "log": lines}
    assert job.ask(CONTENT) == ours | {"token": "new", "own": "new\nmore\n"}
    assert job.ask("os.path.isdir('spool-new')")
    for id in name, new.uid:
        containerd.remove(id)


def test_in_the_same_pod_what_the_job_did_since_goes_and_what_a_sidecar_did_stays(containerd, node, name):
    (pod := Pod(containerd, name)).init("first", "mkdir inbox; echo input >inbox/a")
    sidecar, job = pod.sidecar(), pod.job()
    token = job.token()
    job.do("top = '/shared'; os.chdir(top); Path('results').write_text('1'); Path('done').write_text('1')")
    sidecar.do("os.chdir('/shared'); results = open('results')")
    for turn in "first", "second":
        sidecar.do("Path('token').write_text('stale')")
        node.run("tardis", "checkpoint", "--leave-running", name)
        saved = job.ask(CONTENT)
        sidecar.do(f"""
            Path('next').write_text('{turn}'); os.rename('next', 'token')
            os.mkdir('{turn}'); Path('{turn}/file').write_text('synced'); os.symlink('{turn}', 'to-{turn}')
        """)
        job.do("""
            with open('results', 'a') as file: file.write('2')
            os.makedirs('steps/2'); Path('x.tmp').write_text('2'); os.rename('x.tmp', 'x')
            os.symlink('x', 'latest')
            os.rename('inbox/a', 'a'); os.remove('done')
        """)
        containerd.remove(name)
        assert pod.job().token() == token
        assert job.ask(CONTENT) == saved | {"token": turn, f"{turn}/file": "synced"}
        names = job.ask("os.listdir()")
        assert f"to-{turn}" in names and not {"steps", "latest"} & set(names)
        assert sidecar.ask("os.pread(results.fileno(), 9, 0), os.fstat(results.fileno()).st_nlink") == (
            b"1",
            1,
        )
    for id in name, pod.uid:
        containerd.remove(id)
    wait_for(lambda: "resources.writers" not in node.run("ps", "-ef").stdout, "the watcher to end")


def test_a_writable_mount_below_a_saved_volume_is_foretold(containerd, node, name):
    inner = small_disk(node, f"{(pod := Pod(containerd, name)).volume}/inner", "1m")
    pod.job()
    done = node.run("tardis", "check", name, check=False)
    assert done.returncode and "/shared/inner below the saved volume /shared" in " ".join(done.stdout.split())
    containerd.remove(name)
    node.run("umount", inner)
