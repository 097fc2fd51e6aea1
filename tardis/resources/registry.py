"""Every resource, in the order in which each step calls them."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from tardis.bundle import config
from tardis.errors import ConfigError
from tardis.resources.base import Resource
from tardis.resources.plan import Plan
from tardis.resources.trees import Trees
from tardis.undo import volumes


def with_files(plan: Plan, undo_dir: Path) -> Iterator[Resource]:
    """Those that have something to put in or to roll back. The hook loads no others."""
    if (undo_dir / "writes.json").exists() or _has_plain_volumes(plan):
        from tardis.resources.writes import Writes

        yield Writes()
    if (undo_dir / "mounts.json").exists() or os.path.exists(plan.checkpoint / "mounts.json"):
        from tardis.resources.saved_mounts import SavedMounts

        yield SavedMounts()
    # The layer comes last, since its rollback fails if the engine has unmounted it.
    yield Trees()


def _has_plain_volumes(plan: Plan) -> bool:
    # The engine may have removed the bundle of a restore that is being rolled back.
    with contextlib.suppress(ConfigError):
        return bool(volumes.candidates(config.read(plan.bundle), plan.repeatable))
    return False


def resources() -> list[Resource]:
    from tardis.resources.addresses import Addresses
    from tardis.resources.bind_mounts import BindMounts
    from tardis.resources.cgroup_view import CgroupView
    from tardis.resources.connections import Connections
    from tardis.resources.databases import Databases
    from tardis.resources.deleted_directories import DeletedDirectories
    from tardis.resources.earlier_addresses import EarlierAddresses
    from tardis.resources.engine_hooks import EngineHooks
    from tardis.resources.epolls import SharedEpolls
    from tardis.resources.file_leases import FileLeases
    from tardis.resources.fuse import FuseMounts
    from tardis.resources.host_names import HostNames
    from tardis.resources.job_hooks import JobHooks
    from tardis.resources.labels import Labels
    from tardis.resources.listings import Listings
    from tardis.resources.namespaces import Namespaces
    from tardis.resources.nested_mounts import NestedMounts
    from tardis.resources.other_names import OtherNames
    from tardis.resources.process_tree import ProcessTree
    from tardis.resources.processes import ExecProcesses
    from tardis.resources.saved_mounts import SavedMounts
    from tardis.resources.scheduling import Scheduling
    from tardis.resources.semaphores import EventSemaphores
    from tardis.resources.socket_state import SocketState
    from tardis.resources.timers import Timers
    from tardis.resources.transfers import Transfers
    from tardis.resources.unix_sockets import UnixSockets
    from tardis.resources.unnamed_files import UnnamedFiles
    from tardis.resources.unsaveable import Unsaveable
    from tardis.resources.volume_files import VolumeFiles
    from tardis.resources.waits import TimedWaits
    from tardis.resources.watches import Watches
    from tardis.resources.writes import Writes

    return [
        *(Transfers(), JobHooks(), FuseMounts(), ExecProcesses(), Unsaveable(), Watches()),
        *(ProcessTree(), TimedWaits(), Timers(), Scheduling(), SharedEpolls(), EventSemaphores()),
        *(BindMounts(), NestedMounts(), Namespaces(), CgroupView(), Labels()),
        *(Connections(), UnixSockets(), Addresses(), EarlierAddresses(), SocketState(), HostNames()),
        *(Writes(), SavedMounts(), Trees(), VolumeFiles(), Listings(), Databases()),
        *(FileLeases(), OtherNames(), DeletedDirectories(), UnnamedFiles()),
        EngineHooks(),
    ]
