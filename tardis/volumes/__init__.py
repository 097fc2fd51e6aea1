"""Where a job's checkpoint and work directory live."""

from __future__ import annotations

import importlib
import typing

from tardis.bundle.options import Options
from tardis.volumes.base import Provider, Reach, Volume


def kind_for(options: Options) -> str:
    if options.enable_managed_ebs:
        return "ebs"
    return "networkfs" if options.networkfs_host_path else "local"


def provider(kind: str) -> Provider:
    """Each kind is the module of its name, imported when a job needs it."""
    return typing.cast(Provider, importlib.import_module(f"{__name__}.{kind}"))


def reach(volume: Volume) -> Reach:
    return provider(volume.kind).REACH
