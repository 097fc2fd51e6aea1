"""Keeping Node.js from io_uring, which CRIU cannot save. Its libuv opens a ring, and has no switch for it.

Refused, libuv uses plain epoll, as it does under every engine's default seccomp profile.
"""

from __future__ import annotations

import os

from tardis.bundle.config import Bundle, Spec

_LIBUV_RING_ENTRIES = 256
_ENOSYS = 38
# A filter kills the calls of any architecture that it does not name.
_ARCHITECTURES = {
    "x86_64": ["SCMP_ARCH_X86_64", "SCMP_ARCH_X86", "SCMP_ARCH_X32"],
    "aarch64": ["SCMP_ARCH_AARCH64", "SCMP_ARCH_ARM"],
}


def would_open_a_ring(bundle: Bundle) -> bool:
    """Whether the container has Node.js, and no seccomp profile of its own."""
    if bundle.linux.get("seccomp"):
        return False
    if os.path.basename((bundle.process.get("args") or [""])[0]) in ("node", "nodejs"):
        return True
    root, directories = bundle.rootfs, bundle.variables.get("PATH", "").split(":")[:64]
    return any(_has(str(root), f"{directory}/node") for directory in directories)


def refuse_ring(spec: Spec) -> None:
    """Add a filter that refuses a ring of libuv's size, and nothing else."""
    rule = {
        "names": ["io_uring_setup"],
        "action": "SCMP_ACT_ERRNO",
        "errnoRet": _ENOSYS,
        "args": [{"index": 0, "value": _LIBUV_RING_ENTRIES, "op": "SCMP_CMP_EQ"}],
    }
    spec.setdefault("linux", {})["seccomp"] = {
        "defaultAction": "SCMP_ACT_ALLOW",
        "architectures": _ARCHITECTURES.get(os.uname().machine, []),
        "syscalls": [rule],
    }


def _has(root: str, path: str) -> bool:
    """Follows no link, which would lead to the host's files."""
    for name in filter(None, path.split("/")):
        if name == ".." or os.path.islink(root):
            return False
        root = f"{root}/{name}"
    return os.path.lexists(root)
