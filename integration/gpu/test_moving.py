"""A job comes back with its GPU's memory, on other GPUs. The driver is a stand-in: see real_check.py."""

import pytest

from integration.cycles import user_namespace
from integration.gpu.training import CUDA, SIZE, Training
from integration.moves import Mover
from integration.scenes import checkpoint, create, reasons
from integration.testbed.bundle import Bundle
from integration.testbed.docker import Docker
from integration.testbed.gpu import HOOK, LIBRARIES, Gpus
from integration.testbed.node import Node

SHARED = {"TARDIS_NETWORKFS_HOST_PATH": "/mnt/store"}
PATIENT = SHARED | {"TARDIS_RESTORE": "patient"}
DEVICES = "sorted(each for each in os.listdir('/dev') if each[6:].isdigit() and 'nvidia' in each)"


@pytest.mark.parametrize(("first", "second"), [((0,), (3,)), ((0, 1), (3, 5))], ids=["one", "two"])
def test_to_another_node_and_back(a, b, name, first, second):
    training = Training(a.start(name, *first, env=SHARED))
    for here, there, numbers in (a, b, second), (b, a, first):
        checkpoint(here.containerd, name)
        training.check(job := there.start(name, *numbers, env=SHARED))
        assert job.ask(DEVICES) == [f"nvidia{each}" for each in numbers]
        events = [line["event"] for line in there.node.log(name)]
        assert events.index("gpu.filled") < events.index("restore.succeeded")
    assert a.complaints(name) == b.complaints(name) == []


def test_a_later_checkpoint_stores_only_what_changed_on_the_gpu(a, name):
    training = Training(job := a.start(name, env=SHARED), 64 << 20)
    for _ in range(2):
        a.tardis("checkpoint", "--leave-running", name)
        training.check(job)
    first, second = (line["written"] for line in a.node.log(name, "checkpoint.succeeded"))
    assert first > 64 << 20 and second < 8 << 20
    checkpoint(a.containerd, name)
    training.check(a.start(name, 1, env=SHARED))


def test_several_cuda_processes_and_the_forks_of_one(a, b, name):
    training = Training(job := a.start(name, env=SHARED))
    loop = "begin(b'x')\nwhile True: input(); print(step())"
    program = f"libraries, size = {LIBRARIES!r}, {SIZE}\n{CUDA}\n{loop}"
    job.do(f"""
        import multiprocessing, subprocess
        command = [sys.executable, '-uc', {program!r}]
        def start(): return subprocess.Popen(command, stdin=-1, stdout=-1, bufsize=0)
        def loss(it): it.stdin.write(b'\\n'); return it.stdout.readline()
        def secret(_): return token
        other, twin = start(), start()
        expected = [loss(twin) for _ in range(3)]; twin.kill(); twin.wait()
        found, loader = [loss(other)], multiprocessing.get_context('fork').Pool(2)
    """)
    a.tardis("checkpoint", "--leave-running", name)
    job.do("found.append(loss(other))")
    checkpoint(a.containerd, name)
    training.check(job := b.start(name, env=SHARED))
    assert job.ask("[*found, loss(other)] == expected, loader.map(secret, 'ab')") == (
        True,
        [training.token] * 2,
    )


def test_a_lock_that_a_halted_thread_holds_does_not_stop_the_driver(a, name):
    training = Training(job := a.start(name))
    job.do("""
        import threading
        def hold():
            cuda.standInHold(1)
            while not os.path.exists('/dev/nvidia1'): time.sleep(0.05)
            cuda.standInHold(0)
        threading.Thread(target=hold).start()
    """)
    checkpoint(a.containerd, name)
    training.check(a.start(name, 1))


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"driver": "590.2"}, "the GPU's driver was 580.1 and is 590.2"),
        ({"model": "Other"}, "the job had 1 Stand-in 9 80GB, and this node has 2 Other"),
        ({"memory": 1 << 20}, "the job needs 2.0 MiB of its GPU's memory, and"),
        (
            {"faults": {"restore": {"status": 999}}},
            "answered CUDA_ERROR_UNKNOWN to cuCheckpointProcessRestore",
        ),
    ],
    ids=["driver", "model", "full", "error"],
)
def test_a_node_that_cannot_give_the_gpu_back_holds_the_job_back(a, b, name, change, said):
    training = Training(job := a.start(name, env=PATIENT))
    job.do("""
        import threading
        def tell():
            while not os.path.exists('/dev/nvidia5'): time.sleep(0.001)
            print('has run', flush=True)
        threading.Thread(target=tell).start()
    """)
    checkpoint(a.containerd, name)
    with b.gpus.changed(**change):
        assert create(b.containerd, name, PATIENT, flags=b.flags()).returncode
    assert said in b.node.log(name, "restore.failed")[0]["message"]
    assert "has run" not in b.containerd.output(name) and not b.node.log(name, "restore.succeeded")
    training.check(b.start(name, env=PATIENT))


def test_a_container_with_more_gpus_starts_afresh_and_says_why(a, name):
    training = Training(a.start(name))
    checkpoint(a.containerd, name)
    assert a.start(name, 0, 1).token() != training.token
    assert reasons(a.node, name, "restore.failed") == ["mismatch"]


def test_a_job_that_has_yet_to_use_its_gpu_finds_the_new_one(a, b, name):
    token = a.start(name, env=SHARED).token()
    checkpoint(a.containerd, name)
    assert Training(b.start(name, env=SHARED)).token == token


def hooked(here, name, number, *, is_remapped=False):
    bundle = Bundle(here.node, name, SHARED | {"NVIDIA_VISIBLE_DEVICES": str(number)})
    with bundle.editing() as config:
        config["hooks"] = {"prestart": [{"path": HOOK, "args": [HOOK, "prestart", LIBRARIES]}]}
        config["linux"]["resources"]["devices"] += here.gpus.rules(number)
        if is_remapped:
            user_namespace(here.node)
            mapping = [{"containerID": 0, "hostID": 100000, "size": 65536}]
            config["linux"] |= {"uidMappings": mapping, "gidMappings": mapping}
            config["linux"]["namespaces"].append({"type": "user"})
            here.node.run("chown", "100000:100000", f"{bundle.path}/rootfs", f"{bundle.path}/control")
    bundle.detach()
    return bundle


def save_and_delete(bundle):
    bundle.runc("checkpoint", bundle.id)
    bundle.runc("delete", bundle.id)
    bundle.node.sh(f"umount {bundle.path}/rootfs; rm -r {bundle.path}")


@pytest.mark.parametrize("is_remapped", [False, True], ids=["plain", "user namespace"])
def test_the_older_hook_is_not_blamed_for_what_runc_has_mounted(a, name, is_remapped):
    bundle = hooked(a, name, 0, is_remapped=is_remapped)
    training = Training(bundle.job, libraries="/driver")
    bundle.job.do("import glob; noise = open('/dev/urandom', 'rb', 0)")
    look = "sorted(glob.glob('/dev/*') + glob.glob('/sys/fs/cgroup/**/cgroup.procs', recursive=True))"
    before = bundle.job.ask(look)
    save_and_delete(bundle)
    training.check(job := hooked(a, name, 0, is_remapped=is_remapped).job)
    assert job.ask(f"{look}, len(noise.read(8))") == (before, 8)


def test_with_the_toolkits_older_hook(a, b, name):
    bundle = hooked(a, name, 0)
    training = Training(bundle.job, libraries="/driver")
    for there, number in (b, 3), (a, 1):
        save_and_delete(bundle)
        training.check((bundle := hooked(there, name, number)).job)
        gpus, cgroups = bundle.job.ask(
            "os.listdir('/proc/driver/nvidia/gpus'), Path('/proc/driver/nvidia/cgroup').read_text()"
        )
        assert (gpus, bundle.job.ask(DEVICES)) == ([f"bus-{number}"], [f"nvidia{number}"])
        assert name in next(it for it in cgroups.split() if "devices" in it or it.startswith("0:"))
        assert bundle.config()["hooks"]["prestart"][0]["path"] == HOOK


def test_under_docker_to_another_address_after_a_stop_and_after_a_crash(name):
    with Node("docker") as node:
        gpus, docker = Gpus(node), Docker(node).start()
        node.run("tardis", "doctor")
        options = {"volumes": [f"{LIBRARIES}:{LIBRARIES}:ro"], "devices": gpus.devices(0)}
        mover = Mover(docker, name, {"TARDIS_CHECKPOINT_ON_STOP": "1"}, **options)
        training = Training(mover.job)
        mover.stop()
        mover.restore(devices=gpus.devices(1))
        training.check(mover.job)
        mover.save()
        mover.kill()
        mover.restore()
        training.check(mover.job)
