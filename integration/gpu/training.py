"""A job whose model is only on a stand-in GPU, and a node that runs it under containerd."""

import contextlib
import hashlib
import json

from integration.testbed.containerd import Containerd
from integration.testbed.gpu import LIBRARIES, Gpus
from integration.testbed.node import Node

SIZE = 2 << 20
CUDA = """
import ctypes, hashlib
cuda, size = ctypes.CDLL(f'{libraries}/libcuda.so.1'), ctypes.c_size_t(size)
def begin(seed):
    assert cuda.cuInit(0) == cuda.cuDevicePrimaryCtxRetain(None, 0) == cuda.cuMemAlloc_v2(None, size) == 0
    assert cuda.cuMemcpyHtoD_v2(0, hashlib.shake_128(seed).digest(size.value), size) == 0
def step():
    assert cuda.cuMemcpyDtoH_v2(model := ctypes.create_string_buffer(size.value), 0, size) == 0
    loss = hashlib.sha256(model).digest()
    assert cuda.cuMemcpyHtoD_v2(0, loss, ctypes.c_size_t(len(loss))) == 0
    return loss.hex()
"""


class Training:
    """Each step changes the GPU's memory by all that it has. A copy here says what that must give."""

    def __init__(self, job, size=SIZE, libraries=LIBRARIES):
        self.token = job.token()
        self._model = hashlib.shake_128(self.token.encode()).digest(size)
        job.do(f"libraries, size = {libraries!r}, {size}\n{CUDA}\nbegin(token.encode())")
        self.check(job)

    def check(self, job):
        loss = hashlib.sha256(self._model).digest()
        assert job.ask("token, step()") == (self.token, loss.hex())
        self._model = loss + self._model[len(loss) :]


class GpuNode:
    def __init__(self, node, numbers=(0, 1)):
        self.node, self.gpus = node, Gpus(node, numbers)
        self.containerd = Containerd(node).start()

    def prove(self):
        """The diagnosis of `tardis doctor`."""
        checks = json.loads(self.node.run("tardis", "doctor", "--json", check=False).stdout)["checks"]
        [found] = (each for each in checks if each["check"] == "gpu")
        return found

    def flags(self, *numbers):
        """The devices and the driver's files, as CDI and the device plugin add them to a container."""
        devices = [f"--device={each}" for each in self.gpus.devices(*numbers or self.gpus.numbers[:1])]
        files = (f"{LIBRARIES}/{each}" for each in ("libcuda.so.1", "gpu.sock"))
        request = f"/run/nvidia-container-devices/{self.node.name}"
        mounts = [*((each, each) for each in files), ("/dev/null", request)]
        return [*devices, *(f"--mount=type=bind,src={a},dst={b},options=rbind:ro" for a, b in mounts)]

    def start(self, name, *numbers, env=None, flags=()):
        return self.containerd.start_job(name, env, [*self.flags(*numbers), *flags])

    def tardis(self, *words, **options):
        return self.node.run("tardis", *words, **options)

    def complaints(self, name):
        events = (line["event"] for line in self.node.log(name) if line["level"] != "INFO")
        return [each for each in events if each != "storage.not_network"]


@contextlib.contextmanager
def proven(name, numbers, store):
    with Node(name, {store: "/mnt/store"}) as node:
        here = GpuNode(node, numbers)
        assert (found := here.prove())["status"] == "ok", found
        yield here
