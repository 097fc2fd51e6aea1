"""The GPUs and the driver that a job ran on, and how this node differs from that."""

from __future__ import annotations

import functools
import re
from collections import Counter
from typing import TYPE_CHECKING, NamedTuple

from tardis import gpu
from tardis.errors import TardisError
from tardis.records import stored

if TYPE_CHECKING:
    from tardis.gpu.inventory import Hardware


@stored("driver models")
class GpuFacts(NamedTuple):
    driver: str
    # One for each GPU of the container's. Empty if the job had the driver's files, and used no GPU.
    models: tuple[str, ...]


def is_request(point: str) -> bool:
    """The device plugin can name a container's GPUs by mounts of /dev/null."""
    return "/nvidia-container-devices/" in point


def is_the_drivers(point: str) -> bool:
    """Whether the container toolkit, and not the job's owner, may have asked for a mount there."""
    return bool(re.search("nvidia|libcuda|libnv|nvoptix", point))


def differences(then: GpuFacts) -> list[str]:
    if isinstance(now := _this_node(), str):
        return [f"the job had a GPU, and {now}"]
    if now.driver != then.driver:
        return [f"the GPU's driver was {then.driver} and is {now.driver}"]
    if Counter(then.models) - Counter(has := [each.model for each in now.gpus if not each.is_split]):
        return [f"the job had {show(then.models)}, and this node has {show(tuple(has))}"]
    return []


def show(models: tuple[str, ...]) -> str:
    return ", ".join(f"{count} {model}" for model, count in Counter(models).items()) or "no whole GPU"


@functools.cache
def _this_node() -> Hardware | str:
    if not gpu.is_present():
        return "this node has none"
    from tardis.gpu import inventory

    try:
        return inventory.take()
    except TardisError as error:
        return error.message
