#!/usr/bin/python3
"""A stand-in for NVIDIA's prestart hook. It mounts what libnvidia-container mounts, in the same way.

The driver's files are those in the directory that its argument names. It only notes the cgroup, where the
real one allows the devices.
"""

import ctypes
import json
import os
import sys
from pathlib import Path

libc = ctypes.CDLL(None, use_errno=True)
BIND, REMOUNT, READ_ONLY = 4096, 32, 1


def mount(source, point, kind=None, flags=0):
    if libc.mount(os.fsencode(source), os.fsencode(point), kind, ctypes.c_ulong(flags), None):
        sys.exit(f"cannot mount {source} at {point}: {os.strerror(ctypes.get_errno())}")


def bind(source, point):
    # As the container's root, since the file systems of a user namespace know no other.
    owner = root.stat()
    libc.setfsgid(owner.st_gid), libc.setfsuid(owner.st_uid)
    (point if source.is_dir() else point.parent).mkdir(parents=True, exist_ok=True)
    if not point.exists():
        point.touch()
    libc.setfsuid(0), libc.setfsgid(0)
    mount(source, point, flags=BIND)
    mount("none", point, flags=BIND | REMOUNT | READ_ONLY)


state = json.load(sys.stdin)
spec = json.loads(Path(state["bundle"], "config.json").read_text())
root = Path(state["bundle"], spec["root"]["path"])
numbers = dict(each.split("=", 1) for each in spec["process"]["env"])["NVIDIA_VISIBLE_DEVICES"].split(",")
if libc.setns(os.open(f"/proc/{state['pid']}/ns/mnt", os.O_RDONLY), 0):
    sys.exit("cannot enter the container")
if not (root / "proc/driver/nvidia").exists():  # without the real module
    mount("tmpfs", root / "proc/driver", b"tmpfs")
    (root / "proc/driver/nvidia").mkdir()
mount("tmpfs", root / "proc/driver/nvidia", b"tmpfs")
(root / "proc/driver/nvidia/cgroup").write_text(Path(f"/proc/{state['pid']}/cgroup").read_text())
(root / "proc/driver/nvidia/params").write_text("ModifyDeviceFiles: 0\n")
for file in Path(sys.argv[-1]).iterdir():
    bind(file.resolve(), root / "driver" / file.name)
for name in "ctl", "-uvm", *numbers:
    bind(Path(f"/dev/nvidia{name}"), root / f"dev/nvidia{name}")
for gpu in Path("/proc/driver/nvidia/gpus").iterdir():
    if (gpu / "information").read_text().partition("Device Minor:")[2].split()[0] in numbers:
        bind(gpu, root / gpu.relative_to("/"))
