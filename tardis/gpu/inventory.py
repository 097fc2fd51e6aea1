"""This node's GPUs and who uses them, as NVIDIA's management library has it."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from tardis.gpu import imports, libraries
from tardis.gpu.libraries import GpuError
from tardis.linux import worker

# The first that can restore onto another GPU.
OLDEST_DRIVER = 580
# A GPU that nobody uses takes seconds to wake up.
_PATIENCE = 60


class Gpu(NamedTuple):
    uuid: str
    model: str
    # The N of /dev/nvidiaN.
    number: int
    is_split: bool
    free: int
    # The bytes that each process has on it, and the processes that reach it through MPS.
    users: dict[int, int]
    mps_clients: frozenset[int]


class Hardware(NamedTuple):
    driver: str
    # By number.
    gpus: tuple[Gpu, ...]
    # Of the processes that were asked about, those with another's GPU memory. None if the driver did not say.
    importers: frozenset[int] | None

    @property
    def is_too_old(self) -> bool:
        return int(self.driver.partition(".")[0]) < OLDEST_DRIVER

    def seen_by(self, pid: int) -> tuple[Gpu, ...]:
        """Those whose devices that process's container has."""
        names = os.listdir(f"/proc/{pid}/root/dev")
        numbers = {int(found[1]) for name in names if (found := re.fullmatch("nvidia([0-9]+)", name))}
        return tuple(each for each in self.gpus if each.number in numbers)


def take(pids: Iterable[int] = ()) -> Hardware:
    """Raises GpuError."""
    return worker.bounded(lambda: _read([*pids]), _PATIENCE, GpuError("the GPU's driver does not answer"))


def used_by(pids: Iterable[int], gpus: Iterable[Gpu]) -> int:
    return sum(gpu.users.get(pid, 0) for gpu in gpus for pid in pids)


def _read(pids: list[int]) -> Hardware:
    libraries.load(libraries.MANAGEMENT)
    try:
        import pynvml as nvml
    except ImportError as error:
        raise libraries.missing(error) from None
    try:
        nvml.nvmlInit()
        gpus = [_gpu(nvml, nvml.nvmlDeviceGetHandleByIndex(n)) for n in range(nvml.nvmlDeviceGetCount())]
        driver = nvml.nvmlSystemGetDriverVersion()
    except nvml.NVMLError as error:
        raise GpuError(f"the GPU's driver said: {error}", hint="See whether `nvidia-smi` works") from None
    return Hardware(driver, tuple(sorted(gpus, key=lambda each: each.number)), imports.importers(pids))


def _gpu(nvml: Any, handle: object) -> Gpu:
    is_split, free, users, clients = False, 1 << 62, [], []
    # Not every GPU has MIG, or memory of its own. One that is split answers only for its parts.
    with contextlib.suppress(nvml.NVMLError_NotSupported):
        is_split = bool(nvml.nvmlDeviceGetMigMode(handle)[0])
    with contextlib.suppress(nvml.NVMLError_NotSupported, nvml.NVMLError_NoPermission):
        users = nvml.nvmlDeviceGetComputeRunningProcesses(handle)
        clients = nvml.nvmlDeviceGetMPSComputeRunningProcesses(handle)
    with contextlib.suppress(nvml.NVMLError_NotSupported, nvml.NVMLError_NoPermission):
        free = nvml.nvmlDeviceGetMemoryInfo(handle).free
    return Gpu(
        nvml.nvmlDeviceGetUUID(handle),
        nvml.nvmlDeviceGetName(handle),
        nvml.nvmlDeviceGetMinorNumber(handle),
        is_split,
        free,
        {each.pid: each.usedGpuMemory or 0 for each in users},
        frozenset(each.pid for each in clients),
    )
