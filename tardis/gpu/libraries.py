"""The driver's libraries. Load them only in a worker: a call can hang, and they keep devices open."""

from __future__ import annotations

import contextlib
import ctypes
import platform
import re

from tardis.errors import Reason, TardisError

CUDA, MANAGEMENT = "libcuda.so.1", "libnvidia-ml.so.1"
# The loader's own places come first, then those of the GPU Operator and of GKE. Never a container's.
_PLACES = (
    "",
    f"/run/nvidia/driver/usr/lib/{platform.machine()}-linux-gnu/",
    "/run/nvidia/driver/usr/lib64/",
    "/home/kubernetes/bin/nvidia/lib64/",
    "/usr/local/nvidia/lib64/",
)


class GpuError(TardisError):
    reason: str = Reason.GPU_FAILED


def load(name: str) -> str:
    """Returns its path. NVIDIA's bindings then find it loaded."""
    for place in _PLACES:
        with contextlib.suppress(OSError):
            ctypes.CDLL(place + name)
            with open("/proc/self/maps") as maps:
                return str(re.findall(rf"/.*/{re.escape(name.removesuffix('.1'))}.*", maps.read())[0])
    raise GpuError(f"the driver's {name} is not on this node", hint="Name its directory in /etc/ld.so.conf.d")


def missing(error: ImportError) -> GpuError:
    return GpuError(
        f"Tardis was installed without {error.name}", hint="Install its package, or tardis-runc[gpu] with pip"
    )
