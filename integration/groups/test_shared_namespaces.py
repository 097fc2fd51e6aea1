"""Containers that share a network, /dev/shm and a volume with a sandbox, as those of a pod do."""

import pytest

from integration.groups.members import Group

pytestmark = pytest.mark.usefixtures("no_container_is_left")
MAP = "import mmap; shared = mmap.mmap(os.open('/dev/shm/both', os.O_RDWR | os.O_CREAT), 4096)"


class Pod(Group):
    def __init__(self, docker, name):
        self.docker, self.name = docker, name
        self.new_sandbox()
        super().__init__(docker, name, ports=[7000, 7001])

    def new_sandbox(self):
        sandbox = self.docker.client.containers.run(
            self.docker.load("pause").name, detach=True, ipc_mode="shareable"
        )
        self.options = dict.fromkeys(["network_mode", "ipc_mode"], f"container:{sandbox.id}")
        self.options["volumes"] = [f"/var/tmp/pods/{sandbox.id}/volumes/kubernetes.io~empty-dir/it:/shared"]


def test_they_keep_their_connections_their_shared_memory_and_each_byte_of_a_fifo_once(docker, name):
    pod = Pod(docker, name)
    one, other = pod.jobs
    one.do(f"Path('/dev/shm/both').write_bytes(bytes(4096)); {MAP}")
    one.do("os.mkfifo('/shared/fifo'); fifo = os.open('/shared/fifo', os.O_RDWR); os.write(fifo, b'once')")
    other.do(f"{MAP}; fifo = os.open('/shared/fifo', os.O_RDONLY)")
    other.do("six = socket.create_server(('::1', 7002), family=socket.AF_INET6)")
    one.do("v4, v6 = socket.create_connection(('127.0.0.1', 7001)), socket.create_connection(('::1', 7002))")
    other.do("v4, v6 = server.accept()[0], six.accept()[0]")

    pod.stop(0)
    pod.start(0)
    pod.ring.check()
    pod.stop(0, 1)
    pod.new_sandbox()
    pod.start(1, 0)

    pod.ring.check()
    one.do("shared[:5] = b'later'; v4.sendall(b'4'); v6.sendall(b'6')")
    found = other.ask("shared[:5], os.read(fifo, 99), v4.recv(9), v6.recv(9)")
    assert found == (b"later", b"once", b"4", b"6"), found
    assert pod.complaints() == []


def test_after_a_crash_in_the_same_sandbox_the_files_of_both_go_back(docker, name):
    pod = Pod(docker, name)
    for number, job in enumerate(pod.jobs):
        job.do(f"Path('/dev/shm/both').write_bytes(bytes(4096)); {MAP}")
        job.do(f"log = open('/shared/log', 'a', 1); print({number}, file=log)")
    pod.save()
    for number, job in enumerate(pod.jobs):
        job.do(f"print('late', file=log); shared[{number}] = 1")
        job.do(f"Path('/shared/{number}').touch()")

    pod.kill(0)
    pod.start(0)
    pod.remove(1)
    pod.start(1)

    pod.ring.check()
    pod.jobs[0].do("shared[2] = 2")
    found = pod.jobs[1].ask("os.listdir('/shared'), open(log.name).read(), shared[:3]")
    assert found == (["log"], "0\n1\n", b"\0\0\2"), found


def test_what_each_would_get_a_copy_of_refuses_the_checkpoint(docker, name):
    pod = Pod(docker, name)
    for job in pod.jobs:
        job.do(f"Path('/dev/shm/both').write_bytes(bytes(4096)); {MAP}")
    pod.jobs[0].do("os.remove('/dev/shm/both')")
    assert "a copy of its own" in pod.save(check=False).stderr
    pod.jobs[0].do("import ctypes; ctypes.CDLL(None).shmget(71, 4096, 0o1600)")
    assert "System V" in pod.tardis("check", pod.names[1], check=False).stdout
    pod.ring.check()
