"""Every check and repair, in the order in which each step calls them."""

from __future__ import annotations

import importlib
from collections.abc import Collection

from tardis.carry.base import Check, Repair

ALWAYS, _NEVER = "*", ""
# A restore loads a part only if the checkpoint or the bundle has one of the files that are named here.
PARTS = {
    "process.exec_processes.ExecProcesses": _NEVER,
    "process.programs.Programs": _NEVER,
    "process.unsaveable.Unsaveable": _NEVER,
    "files.watches.Watches": "watches.json",
    "process.process_tree.ProcessTree": _NEVER,
    "process.shared_pages.SharedPages": _NEVER,
    "process.waits.TimedWaits": ALWAYS,
    "process.timers.Timers": "alarms.json",
    "process.scheduling.Scheduling": "scheduling.json",
    "process.cpuid.CpuidTrap": "cpuid.json",
    "process.epolls.SharedEpolls": "epolls.json",
    "process.semaphores.EventSemaphores": "semaphores.json",
    "process.terminals.Terminals": "terminals.json",
    "process.pipe_owners.PipeOwners": "pipe-owners.json",
    "mounts.bind_mounts.BindMounts": ALWAYS,
    "mounts.nested_mounts.NestedMounts": ALWAYS,
    "process.namespaces.Namespaces": ALWAYS,
    "mounts.cgroup_view.CgroupView": ALWAYS,
    "process.labels.Labels": ALWAYS,
    "network.connections.Connections": ALWAYS,
    "network.member_links.GroupConnections": "links.json",
    "network.unix_sockets.UnixSockets": ALWAYS,
    "network.addresses.Addresses": "addresses.json",
    "network.earlier_addresses.EarlierAddresses": "earlier-addresses.json tardis-addresses.json",
    "network.socket_state.SocketState": "sockets.json tardis-sockets.json",
    "network.host_names.HostNames": "host-names.json tardis-hosts",
    "files.writes.Writes": _NEVER,
    "files.new_watchers.NewWatchers": ALWAYS,
    "files.saved_mounts.SavedMounts": "mounts.json",
    "files.volume_files.VolumeFiles": "volume-files.json",
    "files.pod_sharing.PodSharing": "fifos.json",
    "files.listings.Listings": "listings.json",
    "files.databases.Databases": "databases.json",
    "files.file_leases.FileLeases": _NEVER,
    "files.other_names.OtherNames": _NEVER,
    "files.deleted_directories.DeletedDirectories": _NEVER,
    "files.unnamed_files.UnnamedFiles": "unnamed-files.json",
}
# A checkpoint loads these only on a node with a GPU, and before CRIU starts.
FOR_GPUS = {
    "gpu.obstacles.GpuInUse": _NEVER,
    "gpu.hook_mounts.HookMounts": "gpu-mounts.json",
    "gpu.devices.GpuDevices": "gpu-devices.json",
}
# Those with options for the dump. CRIU is started once they have answered, and the rest load meanwhile.
EARLY = (
    *("files.watches.Watches", "mounts.nested_mounts.NestedMounts", "network.connections.Connections"),
    *("network.unix_sockets.UnixSockets", "files.file_leases.FileLeases"),
)


def repairs_for(names: Collection[str]) -> list[Repair]:
    """Those that files of these names call for."""
    parts = (PARTS | FOR_GPUS).items()
    wanted = (make(part) for part, files in parts if any(each in names for each in files.split()))
    return [each for each in wanted if isinstance(each, Repair)]


def make(part: str) -> Check | Repair:
    module, _, name = part.rpartition(".")
    made: Check | Repair = getattr(importlib.import_module(f"tardis.carry.{module}"), name)()
    return made
