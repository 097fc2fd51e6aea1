"""A node's stand-in GPUs: two cards, their devices, and the driver's libraries."""

import contextlib
import json
import os
import uuid
from pathlib import Path

from integration.testbed import cache
from integration.testbed.waiting import wait_for

HERE = Path(__file__).parent
LIBRARIES, HOOK = "/usr/local/nvidia/lib64", "/usr/local/bin/nvidia-container-runtime-hook"
_SETTINGS = "/run/gpu/settings.json"
# These open anywhere. Neither CRIU nor a container's default rules know them.
_CARDS = (10, 229), (10, 237)


def libraries() -> Path:
    def build(directory: Path) -> None:
        for name in "libcuda.so.1", "libnvidia-ml.so.1", "module.so":
            flags = "-O1", "-Wall", "-Werror", "-shared", "-fPIC", "-Wl,-Bsymbolic", f"-Wl,-soname,{name}"
            cache.run_tool("gcc", *flags, "-o", directory / name, HERE / "gpu_driver.c")

    return cache.cached("gpu", ((HERE / "gpu_driver.c").read_text(),), build)


class Gpus:
    """`numbers` are the N of /dev/nvidiaN. The cards get UUIDs that no other node has."""

    def __init__(self, node, numbers=(0, 1), python="python3") -> None:
        self.node, self.numbers = node, numbers
        self._cards = dict(zip(numbers, _CARDS, strict=True))
        gpus = [
            {"number": number, "device": os.makedev(*device), "uuid": str(uuid.uuid4())}
            for number, device in sorted(self._cards.items())
        ]
        self._settings = {"driver": "580.1", "model": "Stand-in 9 80GB", "gpus": gpus, "memory": 8 << 30}
        self._settings |= {"is_split": False, "has_mps": False, "faults": {}}
        node.write(_SETTINGS, json.dumps(self._settings))
        for each in libraries().iterdir():
            node.write(f"{LIBRARIES}/{each.name}", each.read_bytes(), 0o755)
        node.write(HOOK, (HERE / "gpu_hook.py").read_text(), 0o755)
        for path, (major, minor) in self._devices(*numbers).items():
            node.run("mknod", "--mode=666", path, "c", major, minor)
        node.run("mount", "-t", "tmpfs", "tmpfs", "/proc/driver")
        for number in numbers:
            node.write(f"/proc/driver/nvidia/gpus/bus-{number}/information", f"Device Minor: {number}\n")
        node.write("/run/gpu/daemon.py", (HERE / "gpu_daemon.py").read_text())
        node.spawn(python, "/run/gpu/daemon.py", f"{LIBRARIES}/gpu.sock", _SETTINGS)
        wait_for(node.path(f"{LIBRARIES}/gpu.sock").exists, "the GPUs")
        node.write("/etc/ld.so.preload", f"{LIBRARIES}/module.so\n")

    def devices(self, *numbers: int) -> list[str]:
        """Those of a container with these GPUs."""
        return list(self._devices(*numbers))

    def rules(self, *numbers: int) -> list[dict]:
        """For a container's device cgroup."""
        pairs = self._devices(*numbers).values()
        return [{"allow": True, "type": "c", "major": a, "minor": b, "access": "rw"} for a, b in pairs]

    @contextlib.contextmanager
    def changed(self, **settings: object):
        """`faults` has a `status` or `seconds` for checkpoint, restore, management or module."""
        self.node.path(_SETTINGS).with_name("last-call").unlink(missing_ok=True)
        self.node.write(_SETTINGS, json.dumps(self._settings | settings))
        try:
            yield
        finally:
            self.node.write(_SETTINGS, json.dumps(self._settings))

    def await_call(self, name: str) -> None:
        last = self.node.path(_SETTINGS).with_name("last-call")
        wait_for(lambda: last.exists() and last.read_text() == name, f"the driver's {name}")

    def _devices(self, *numbers: int) -> dict[str, tuple[int, int]]:
        cards = {f"/dev/nvidia{each}": self._cards[each] for each in numbers}
        return {"/dev/nvidiactl": (1, 7), "/dev/nvidia-uvm": (1, 5), **cards}
