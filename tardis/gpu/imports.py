"""Which processes have GPU memory that is another's, through CUDA IPC.

The driver checkpoints such a process without complaint, and can then never restore it. Neither /proc nor
NVIDIA's libraries show that memory, so this asks the kernel's module, whose headers are public.
"""

from __future__ import annotations

import contextlib
import ctypes
import fcntl
import os
import struct

from tardis import gpu
from tardis.linux import descriptors

# _IOWR('F', NV_ESC_RM_ALLOC and NV_ESC_RM_CONTROL). Both take four numbers, a buffer, its size and a status.
_ALLOCATE, _CONTROL, _REQUEST = 0xC020462B, 0xC020462A, struct.Struct("4IQ2I")
_CLIENT, _DEVICE, _SUBDEVICE, _GET_PID_INFO = 0x41, 0x80, 0x2080, 0x2080018E
_DEVICE_PARAMETERS, _MOST_DEVICES = struct.Struct("I52x"), 32
# A list of 200 with one entry in use: its pid, its status, and the bytes that it has from others.
_PID_INFO = struct.Struct(f"I4x I4x I4x 16xQ 32x {199 * 72}x")


def importers(pids: list[int]) -> frozenset[int] | None:
    """None if the module does not say. It shows only the GPUs whose devices the caller has open."""
    if not pids:
        return frozenset()
    with contextlib.suppress(OSError), descriptors.owned(os.open(gpu.CONTROL, os.O_RDWR)) as fd:
        client, _ = _ask(fd, _ALLOCATE, (0, 0, 0, _CLIENT), bytes(4))
        if gpus := [each for n in range(_MOST_DEVICES) if (each := _open(fd, client, n))]:
            return frozenset(pid for pid in pids if any(_imported(fd, client, each, pid) for each in gpus))
    return None


def _open(fd: int, client: int, instance: int) -> int | None:
    device, subdevice = 0x7A0000 + instance, 0x7B0000 + instance
    try:
        _ask(fd, _ALLOCATE, (client, client, device, _DEVICE), _DEVICE_PARAMETERS.pack(instance))
    except OSError:
        return None
    return _ask(fd, _ALLOCATE, (client, device, subdevice, _SUBDEVICE), bytes(4))[0]


def _imported(fd: int, client: int, subdevice: int, pid: int) -> int:
    _, answer = _ask(fd, _CONTROL, (client, subdevice, _GET_PID_INFO, 0), _PID_INFO.pack(1, pid, 0, 0))
    _, _, status, size = _PID_INFO.unpack(answer)
    if status:
        raise OSError(f"the module's status is {status}")
    return int(size)


def _ask(fd: int, call: int, numbers: tuple[int, int, int, int], parameters: bytes) -> tuple[int, bytes]:
    """Returns the third number, which is a new object's handle, and the parameters as they are now."""
    buffer = ctypes.create_string_buffer(parameters, len(parameters))
    request = _REQUEST.pack(*numbers, ctypes.addressof(buffer), len(parameters), 0)
    _, _, handle, *_, status = _REQUEST.unpack(fcntl.ioctl(fd, call, request))
    if status:
        raise OSError(f"the module's status is {status}")
    return handle, buffer.raw
