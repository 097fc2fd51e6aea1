"""The process that owns a node: it boots it, and removes every trace when its own stdin closes.

It runs in a session of its own, so it outlives a test run that is killed. It prints one line of JSON
when the node is up. A line on stdin kills the node but leaves its files; the answer is an empty line.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

CGROUPS = Path("/sys/fs/cgroup")
UNIFIED = (CGROUPS / "cgroup.controllers").exists()
DEADLINE = 60
MAX_PIDS = 6000


def plan_cgroups(name: str) -> list[Path]:
    """One cgroup in each hierarchy, as near to ours as can be, so that the caller's limits still hold."""
    cgroups = []
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        hierarchy = CGROUPS if UNIFIED else CGROUPS / (controllers.removeprefix("name=") or "unified")
        parent = hierarchy / path.lstrip("/")
        if not (hierarchy / "cgroup.procs").exists() or (UNIFIED and controllers):
            continue
        if not parent.is_dir():  # a container may see only its own part of the hierarchy
            parent = hierarchy
        if UNIFIED:  # ours holds processes, so its children would get no controllers
            above = [path for path in (parent, *parent.parents) if path.is_relative_to(hierarchy)]
            parent = max(above, key=lambda path: len((path / "cgroup.subtree_control").read_text().split()))
        cgroups.append(parent / name)
    return cgroups


def make_cgroup(cgroup: Path) -> None:
    cgroup.mkdir()
    for name in ("cpuset.cpus", "cpuset.mems"):
        if not UNIFIED and (cgroup / name).exists():
            (cgroup / name).write_text((cgroup.parent / name).read_text())


def set_limits(cgroup: Path, memory: int) -> None:
    """So that a test that runs away takes down its node, and not the machine."""
    for name, limit in {"memory.max": memory, "memory.limit_in_bytes": memory, "pids.max": MAX_PIDS}.items():
        if (cgroup / name).exists():
            (cgroup / name).write_text(str(limit))


def door(cgroup: Path) -> Path:
    """The file by which a process joins. Where there is `tasks`, it spares a wait on a global lock."""
    return cgroup / "tasks" if (cgroup / "tasks").exists() else cgroup / "cgroup.procs"


def hand_controllers_down(cgroup: Path) -> None:
    for pid in (cgroup / "cgroup.procs").read_text().split():
        (cgroup / "init/cgroup.procs").write_text(pid)
    for controller in (cgroup / "cgroup.controllers").read_text().split():
        (cgroup / "cgroup.subtree_control").write_text(f"+{controller}")


def kill_members(cgroups: list[Path]) -> None:
    """Kill all that is in the node's cgroups. A frozen process dies only once it is thawed."""
    deadline = time.monotonic() + DEADLINE
    while time.monotonic() < deadline:
        groups = [Path(path) for cgroup in cgroups for path, _, _ in os.walk(cgroup)]
        members = set()
        for group in groups:
            with contextlib.suppress(OSError):
                members.update(map(int, (group / "cgroup.procs").read_text().split()))
        if not members:
            return
        for pid in members - {0}:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        for group in groups:
            with contextlib.suppress(OSError), open(group / "freezer.state", "r+") as state:
                state.write("THAWED")
        time.sleep(0.02)


def remove_cgroups(cgroups: list[Path]) -> None:
    deadline = time.monotonic() + DEADLINE
    while any(cgroup.exists() for cgroup in cgroups) and time.monotonic() < deadline:
        for cgroup in cgroups:
            for path, _, _ in os.walk(cgroup, topdown=False):
                with contextlib.suppress(OSError):
                    os.rmdir(path)
        time.sleep(0.02)


def detach_loop_devices(scratch: Path) -> None:
    """Loop devices belong to no namespace. The node's are those whose file is on its disk."""
    listing = ["losetup", "--list", "--noheadings", "--raw", "--output", "NAME,BACK-INO,BACK-MAJ:MIN"]
    loops = subprocess.run(listing, capture_output=True, text=True, timeout=DEADLINE).stdout.splitlines()
    if not loops:
        return
    disk = scratch.stat().st_dev
    find = ["find", scratch, "-xdev", "-type", "f", "-printf", "%i\n"]
    inodes = subprocess.run(find, capture_output=True, text=True, timeout=DEADLINE).stdout.split()
    ours = {(inode, f"{os.major(disk)}:{os.minor(disk)}") for inode in inodes}
    for line in loops:
        device, *file = line.replace("\\x20", "").split()
        if tuple(file) in ours:
            subprocess.run(["losetup", "--detach", device], timeout=DEADLINE)


def main(scratch: Path, memory: int, command: list[str]) -> None:
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: sys.exit(1))
    cgroups = plan_cgroups(f"tardis-testbed-{scratch.name}")
    boot = None

    def join() -> None:
        for cgroup in cgroups:
            door(cgroup).write_text("0")

    def kill() -> None:
        if boot and boot.poll() is None:
            # Process 1 goes first and takes the rest along, so that none sees another die and reacts.
            with contextlib.suppress(OSError):
                for pid in Path(f"/proc/{boot.pid}/task/{boot.pid}/children").read_text().split():
                    os.kill(int(pid), signal.SIGKILL)
            with contextlib.suppress(subprocess.TimeoutExpired):
                boot.wait(0.5)
        kill_members(cgroups)

    try:
        for cgroup in cgroups:
            make_cgroup(cgroup)
            set_limits(cgroup, memory)
        boot = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, preexec_fn=join)
        pid = boot.stdout.readline()
        if not pid:
            sys.exit(f"the node's first process exited {boot.wait()}")
        if UNIFIED:
            hand_controllers_down(cgroups[0])
        doors = [str(door(cgroup / "init" if UNIFIED else cgroup)) for cgroup in cgroups]
        print(json.dumps({"pid": int(pid), "cgroups": doors}), flush=True)
        for _ in sys.stdin:
            kill()
            print(flush=True)
    finally:
        kill()
        remove_cgroups(cgroups)
        detach_loop_devices(scratch)
        subprocess.run(["rm", "-rf", "--one-file-system", scratch], timeout=10 * DEADLINE)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3:])
