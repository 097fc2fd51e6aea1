"""Every resource, in the order in which each step calls them."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from tardis.bundle import config
from tardis.carry.base import Resource
from tardis.carry.files.plan import Plan
from tardis.carry.files.trees import Trees
from tardis.errors import ConfigError
from tardis.undo import volumes


def with_files(plan: Plan, undo_dir: Path) -> Iterator[Resource]:
    """Those that have something to put in or to roll back. The hook loads no others."""
    if (undo_dir / "writes.json").exists() or _has_plain_volumes(plan):
        from tardis.carry.files.writes import Writes

        yield Writes()
    if (undo_dir / "mounts.json").exists() or os.path.exists(plan.checkpoint / "mounts.json"):
        from tardis.carry.files.saved_mounts import SavedMounts

        yield SavedMounts()
    # The layer comes last, since its rollback fails if the engine has unmounted it.
    yield Trees()


def _has_plain_volumes(plan: Plan) -> bool:
    # The engine may have removed the bundle of a restore that is being rolled back.
    with contextlib.suppress(ConfigError):
        return bool(volumes.candidates(config.read(plan.bundle), plan.repeatable))
    return False


def resources() -> list[Resource]:
    from tardis.carry.engine_hooks import EngineHooks
    from tardis.carry.files.databases import Databases
    from tardis.carry.files.deleted_directories import DeletedDirectories
    from tardis.carry.files.file_leases import FileLeases
    from tardis.carry.files.listings import Listings
    from tardis.carry.files.other_names import OtherNames
    from tardis.carry.files.saved_mounts import SavedMounts
    from tardis.carry.files.unnamed_files import UnnamedFiles
    from tardis.carry.files.volume_files import VolumeFiles
    from tardis.carry.files.watches import Watches
    from tardis.carry.files.writes import Writes
    from tardis.carry.job_hooks import JobHooks
    from tardis.carry.mounts.bind_mounts import BindMounts
    from tardis.carry.mounts.cgroup_view import CgroupView
    from tardis.carry.mounts.fuse import FuseMounts
    from tardis.carry.mounts.nested_mounts import NestedMounts
    from tardis.carry.network.addresses import Addresses
    from tardis.carry.network.connections import Connections
    from tardis.carry.network.earlier_addresses import EarlierAddresses
    from tardis.carry.network.host_names import HostNames
    from tardis.carry.network.socket_state import SocketState
    from tardis.carry.network.transfers import Transfers
    from tardis.carry.network.unix_sockets import UnixSockets
    from tardis.carry.process.epolls import SharedEpolls
    from tardis.carry.process.labels import Labels
    from tardis.carry.process.namespaces import Namespaces
    from tardis.carry.process.process_tree import ProcessTree
    from tardis.carry.process.scheduling import Scheduling
    from tardis.carry.process.semaphores import EventSemaphores
    from tardis.carry.process.timers import Timers
    from tardis.carry.process.unsaveable import Unsaveable
    from tardis.carry.process.waits import TimedWaits
    from tardis.carry.processes import ExecProcesses

    return [
        *(Transfers(), JobHooks(), FuseMounts(), ExecProcesses(), Unsaveable(), Watches()),
        *(ProcessTree(), TimedWaits(), Timers(), Scheduling(), SharedEpolls(), EventSemaphores()),
        *(BindMounts(), NestedMounts(), Namespaces(), CgroupView(), Labels()),
        *(Connections(), UnixSockets(), Addresses(), EarlierAddresses(), SocketState(), HostNames()),
        *(Writes(), SavedMounts(), Trees(), VolumeFiles(), Listings(), Databases()),
        *(FileLeases(), OtherNames(), DeletedDirectories(), UnnamedFiles()),
        EngineHooks(),
    ]
