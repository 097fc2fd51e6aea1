"""What CRIU cannot save fails the checkpoint in one sentence, and the container runs on."""

import pytest

from integration.cycles import complaints, cycles
from integration.scenes import generations
from integration.testbed.node import wait_for

INOTIFY = """
import ctypes, select
libc = ctypes.CDLL(None)
watcher, MODIFY_OR_CREATE = libc.inotify_init(), 0x102
def watch(path):
    assert libc.inotify_add_watch(watcher, path.encode(), MODIFY_OR_CREATE) > 0
def notices(path):
    while select.select([watcher], [], [], 0)[0]: os.read(watcher, 4096)
    with open(path, 'a') as file: file.write('.')
    return bool(select.select([watcher], [], [], 0)[0]) and bool(os.read(watcher, 4096))
"""


@pytest.fixture(autouse=True)
def removed(containerd, name):
    yield
    containerd.remove(name)


def refusal(containerd, name):
    """What the user is told of a checkpoint that has to fail."""
    node, job = containerd.node, containerd.job(name)
    token = job.token()
    done = containerd.ctr("tasks", "checkpoint", name, check=False)
    assert done.returncode
    assert (job.token(), containerd.status(name), generations(node, name)) == (token, "RUNNING", [])
    [failed] = node.log(name, "checkpoint.failed")
    assert failed["reason"] == "unsupported", failed
    assert len(done.stderr) < 1000
    return done.stderr


def test_io_uring_is_named_and_the_job_can_be_saved_once_it_is_closed(containerd, name):
    job = containerd.start_job(name)
    job.do("import ctypes; ring = ctypes.CDLL(None).syscall(425, 8, ctypes.create_string_buffer(120))")
    assert job.ask("os.readlink(f'/proc/self/fd/{ring}')") == "anon_inode:[io_uring]"
    assert "the container uses io_uring, which CRIU cannot save" in refusal(containerd, name)
    job.do("os.close(ring)")
    assert list(cycles(containerd, name, 1))


@pytest.mark.parametrize(
    ("device", "sentence"),
    [("/dev/nvidia0", "uses a GPU (/dev/nvidia0)"), ("/dev/other", "has the device /dev/other open")],
    ids=["gpu", "other"],
)
def test_a_device_is_named(containerd, node, name, device, sentence):
    node.run("cp", "-a", "/dev/fuse", device)  # It opens anywhere, and CRIU knows it no better than a GPU.
    containerd.start_job(name, flags=["--device", device]).do(f"fd = os.open('{device}', os.O_RDWR)")
    assert sentence in refusal(containerd, name)


def test_the_nodes_own_address_is_foretold(containerd, node, name):
    node.run("ip", "address", "replace", "10.9.8.7/32", "dev", "lo")
    containerd.start_job(name, flags=["--net-host"]).do(
        "import socket; it = socket.create_server(('10.9.8.7', 80))"
    )
    done = node.run("tardis", "check", name, check=False)
    assert done.returncode == 6 and "would be lost" in done.stdout and "10.9.8.7:80" in done.stdout


def test_inotify_watches_come_back(containerd, node, name):
    job = containerd.start_job(name)
    job.do(INOTIFY + "os.mkdir('/new'); Path('/file').touch()")
    job.do("for path in '/new', '/file', '/image/keep.txt', '/image/rename-dir', '/dev/shm': watch(path)")
    job.do("watch('/control/watched') if os.mkdir('/control/watched') is None else 0")
    paths = ["/new/a", "/file", "/image/keep.txt", "/image/rename-dir/a", "/dev/shm/a", "/control/watched/a"]
    for _ in cycles(containerd, name):
        assert job.ask(f"[path for path in {paths} if not notices(path)]") == []
        assert not job.ask("notices('/image/replace.txt')")
    assert complaints(node, name) == []


def test_execd_processes_are_named_in_a_warning(containerd, node, name):
    job = containerd.start_job(name)
    job.do("import subprocess; child = subprocess.Popen(['tail', '-f', '/dev/null'])")
    node.spawn("ctr", "tasks", "exec", "--exec-id", "extra", name, "sleep", "1000")
    commands = "sorted(path.read_text().strip() for path in Path('/proc').glob('[0-9]*/comm'))"
    wait_for(lambda: "sleep" in job.ask(commands), "the exec'd process")
    for _ in cycles(containerd, name):
        assert job.ask(commands) == ["python3", "tail"]
    [warning] = node.log(name, "checkpoint.exec_left")
    assert (warning["level"], warning["processes"]) == ("WARNING", ["sleep"])
