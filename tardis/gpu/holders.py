"""What processes have open and mapped of the driver's devices."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

from tardis.linux import descriptors, process
from tardis.linux.descriptors import Descriptor

DEVICES = "/dev/nvidia"
_MAPPING = re.compile(rf"^(\w+)-(\w+) \S+ \S+ \S+ \S+ +({DEVICES}.*)$", re.M)
_GRAPHICS = re.compile(r"/libnvidia-e?glcore\.so")
# A context's own mapping of /dev/nvidia-uvm is in a range that the driver reserves below this address.
_RESERVED = 1 << 40


class DeviceUser(NamedTuple):
    pid: int
    # All of its descriptors of anything in /dev.
    devices: tuple[Descriptor, ...]
    mappings: tuple[tuple[range, str], ...]
    # It has loaded the driver's OpenGL or Vulkan.
    draws: bool

    @property
    def descriptors(self) -> list[Descriptor]:
        return [each for each in self.devices if each.target.startswith(DEVICES)]

    @property
    def has_managed_memory(self) -> bool:
        return any(name == "/dev/nvidia-uvm" and at.start >= _RESERVED for at, name in self.mappings)


def among(pids: Iterable[int]) -> list[DeviceUser]:
    return [each for each in map(_look_at, pids) if each.descriptors or each.mappings]


def _look_at(pid: int) -> DeviceUser:
    maps = process.read(pid, "maps")
    return DeviceUser(
        pid,
        tuple(each for each in descriptors.of(pid) if each.target.startswith("/dev/")),
        tuple((range(int(start, 16), int(end, 16)), name) for start, end, name in _MAPPING.findall(maps)),
        bool(_GRAPHICS.search(maps)),
    )
