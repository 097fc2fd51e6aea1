"""The driver's checkpoint calls, for a worker.

A thread that the driver has in each CUDA process carries them out. So all but `restore_thread` block while
that thread is stopped or busy, and a call runs to its end even if its caller is killed.
"""

from __future__ import annotations

import ctypes
import enum
import functools
import uuid
from collections.abc import Mapping
from typing import Any

from tardis.errors import Reason
from tardis.gpu import libraries
from tardis.gpu.libraries import GpuError

_REASONS = {
    "CUDA_ERROR_NOT_READY": Reason.GPU_BUSY,
    "CUDA_ERROR_NOT_SUPPORTED": Reason.UNSUPPORTED,
    "CUDA_ERROR_OUT_OF_MEMORY": Reason.GPU_UNAVAILABLE,
}


class CudaState(enum.IntEnum):
    RUNNING, LOCKED, CHECKPOINTED, FAILED = 0, 1, 2, 3
    # Later drivers have these too.
    CHECKPOINTING, RESTORING = 4, 5


def restore_thread(pid: int) -> int | None:
    """None unless the process has itself begun to use CUDA, or NVIDIA's management library."""
    status, thread = _bindings().cuCheckpointProcessGetRestoreThreadId(pid)
    return None if status else int(thread)


def state(pid: int) -> CudaState:
    return CudaState(int(_call("GetState", pid)[0]))


def lock(pid: int, seconds: float) -> None:
    """Wait for the work that the process has given its GPU. Its further CUDA calls then block."""
    arguments = _bindings().CUcheckpointLockArgs()
    arguments.timeoutMs = max(int(seconds * 1000), 1)
    _call("Lock", pid, arguments)


def checkpoint(pid: int) -> None:
    _call("Checkpoint", pid, _bindings().CUcheckpointCheckpointArgs())


def restore(pid: int, moves: Mapping[str, str]) -> None:
    """`moves` has the new UUID for that of every GPU which the process could see."""
    arguments = (driver := _bindings()).CUcheckpointRestoreArgs()
    if any(old != new for old, new in moves.items()):
        pairs = [driver.CUcheckpointGpuPair() for _ in moves]
        for pair, names in zip(pairs, moves.items(), strict=True):
            # The bindings have no way to set a UUID.
            both = b"".join(uuid.UUID(name.removeprefix("GPU-")).bytes for name in names)
            ctypes.memmove(pair.getPtr(), both, len(both))
        arguments.gpuPairs, arguments.gpuPairsCount = pairs, len(pairs)
    _call("Restore", pid, arguments)


def unlock(pid: int) -> None:
    _call("Unlock", pid, _bindings().CUcheckpointUnlockArgs())


def wake() -> None:
    """A restore needs that, unless the GPUs are in persistence mode."""
    _bindings().cuInit(0)


def _call(name: str, pid: int, *arguments: object) -> list[Any]:
    status, *results = getattr(_bindings(), f"cuCheckpointProcess{name}")(pid, *arguments)
    if status:
        message = f"the GPU's driver answered {status.name} to cuCheckpointProcess{name}"
        raise GpuError(message, reason=_REASONS.get(status.name, ""))
    return list(results)


@functools.cache
def _bindings() -> Any:
    libraries.load(libraries.CUDA)
    try:
        from cuda.bindings import driver
    except ImportError as error:
        raise libraries.missing(error) from None
    return driver
