"""What runc knows of a container. Read from its state file: `runc state` has no start time or cgroup."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import NamedTuple

from tardis import files
from tardis.linux import libc, mounts, process
from tardis.linux.process import Process

# The annotation that names a container's CRIU configuration. runc reads it once, at create.
CRIU_CONFIG = "org.criu.config"


class Status(NamedTuple):
    init: Process
    bundle: Path | None
    # The cgroup that can be frozen.
    cgroup: Path | None
    memory_cgroup: Path | None
    criu_config: Path | None
    # Created and not started.
    waits_for_start: bool
    cpuset: Path | None = None
    cpu_cgroup: Path | None = None

    def pids(self) -> list[int]:
        """Every process of the container, exec'd ones included."""
        found = {self.init.pid, *process.descendants(self.init.pid)}
        for listing in self.cgroup.glob("**/cgroup.procs") if self.cgroup else ():
            found.update(map(int, listing.read_text().split()))
        return sorted(found - {0})

    def paused(self) -> bool:
        return any(file.read_text().strip() != thawed for file, thawed in self._freezer())

    def frozen(self) -> bool:
        """Whether every process has come to a halt, which may be a while after `freeze`."""
        return any(
            "frozen 1" in file.with_name("cgroup.events").read_text()
            if thawed == "0"
            else "FROZEN" in file.read_text()
            for file, thawed in self._freezer()
        )

    def can_freeze(self) -> bool:
        return bool(self._freezer())

    def freeze(self) -> None:
        if not self.can_freeze():
            raise OSError("the container's cgroup has no freezer")
        for file, thawed in self._freezer():
            file.write_text("1" if thawed == "0" else "FROZEN")

    def thaw(self) -> None:
        for file, thawed in self._freezer():
            file.write_text(thawed)

    def kill(self) -> None:
        """Under cgroup v1 a frozen process dies only once it is thawed."""
        for pid in self.pids():
            Process.of(pid).kill()
        self.thaw()

    def _freezer(self) -> list[tuple[Path, str]]:
        if not self.cgroup:
            return []
        versions = (self.cgroup / "freezer.state", "THAWED"), (self.cgroup / "cgroup.freeze", "0")
        return [(file, thawed) for file, thawed in versions if file.exists()]

    def cpus(self) -> set[int]:
        """Those that the container may use. Under v2, a cgroup without that controller has its parent's."""
        cgroups = [self.cpuset, *self.cpuset.parents] if self.cpuset else []
        names = "cpuset.effective_cpus", "cpuset.cpus.effective"
        lists = (each / name for each in cgroups for name in names)
        text = next(filter(Path.exists, lists), Path("/sys/devices/system/cpu/online")).read_text()
        ranges = ([*map(int, each.split("-"))] for each in text.replace(",", " ").split())
        return {cpu for ends in ranges for cpu in range(ends[0], ends[-1] + 1)}

    def cpu_seconds(self) -> float:
        """What the container has used, or 0 if that is not known."""
        with contextlib.suppress(OSError):
            if self.cpu_cgroup and (version_1 := self.cpu_cgroup / "cpuacct.usage").exists():
                return int(version_1.read_text()) / 1e9
            if self.cpu_cgroup:
                lines = (self.cpu_cgroup / "cpu.stat").read_text().splitlines()
                return int(dict(map(str.split, lines)).get("usage_usec", 0)) / 1e6
        return 0

    def memory(self) -> int:
        """Roughly how many bytes a dump will hold, or 0 if that is not known."""
        try:
            lines = ((self.memory_cgroup or Path("/nonexistent")) / "memory.stat").read_text().splitlines()
        except OSError:
            return 0
        counts = {name: int(count) for name, count in map(str.split, lines)}
        return counts.get("anon", counts.get("total_rss", 0)) + counts.get("shmem", 0)


def read(root: Path, container_id: str) -> Status | None:
    try:
        state = files.read_json(root / container_id / "state.json", 64 << 20)
    except (OSError, ValueError):
        return None
    listed = state.get("config", {}).get("labels") or []
    labels = dict(label.partition("=")[::2] for label in reversed(listed))
    cgroups = {name: Path(path) for name, path in (state.get("cgroup_paths") or {}).items()}
    return Status(
        Process(state.get("init_process_pid", 0), state.get("init_process_start", -1), process.boot_id()),
        Path(labels["bundle"]) if "bundle" in labels else None,
        cgroups.get("freezer") or cgroups.get(""),
        cgroups.get("memory") or cgroups.get(""),
        Path(labels[CRIU_CONFIG]) if CRIU_CONFIG in labels else None,
        (root / container_id / "exec.fifo").exists(),
        cgroups.get("cpuset") or cgroups.get(""),
        cgroups.get("cpuacct") or cgroups.get(""),
    )


def running(root: Path, container_id: str) -> Status | None:
    status = read(root, container_id)
    return status if status and status.init.alive() else None


def unmount_restore_root(root: Path, container_id: str) -> None:
    """A killed `runc restore` leaves the container's root mounted in its state directory.

    `runc delete --force` would then remove the container's files through that mount.
    """
    leftover = root / container_id / "criu-root"
    if leftover.exists():
        for mount in mounts.table():
            if mount.point == leftover.resolve():
                libc.detach_mount(mount.point)
