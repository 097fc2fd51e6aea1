"""NVIDIA's GPUs and their driver. A node that has none imports nothing but this file."""

import os

CONTROL = "/dev/nvidiactl"


def is_present() -> bool:
    """A driver that runs in a container makes its devices there."""
    return os.path.exists(CONTROL) or os.path.exists("/proc/driver/nvidia")
