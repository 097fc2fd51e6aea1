"""Stands between runc and CRIU, to give a restored job the view of its cgroup that `runc create` gives.

runc starts `criu swrk 3`, moves that process into the container's cgroup, and then sends its request on
descriptor 3. Only from then on is the cgroup known. This runs as a script, so it imports nothing of Tardis's.
"""

import ctypes
import os
import sys

_REQUESTS, _MSG_PEEK, _CLONE_NEWCGROUP = 3, 2, 0x02000000
# How a request to restore begins. runc also starts CRIU to ask for its version.
_RESTORE = b"\x08\x02"


def own_cgroups(destination: str) -> str:
    """CRIU options that bind this process's v1 cgroups below `destination`. runc would bind its own."""
    with open("/proc/self/cgroup") as cgroups, open("/proc/self/mountinfo", errors="replace") as table:
        paths = {names: path for _, names, path in (line.rstrip("\n").split(":", 2) for line in cgroups)}
        mounts = [line.split() for line in table if " - cgroup " in line]
    # CRIU takes the last line for a key, and runc the first mount of a hierarchy.
    return "".join(
        f'external "mnt[{destination}/{os.path.basename(point)}]:{point}/{os.path.relpath(path, root)}"\n'
        for _, _, _, root, point, *_, options in reversed(mounts)
        for names, path in paths.items()
        if names and {*names.split(",")} <= {*options.split(",")} and not {'"', "\\"} & {*path}
    )


def main() -> None:
    libc, start = ctypes.CDLL(None, use_errno=True), ctypes.create_string_buffer(len(_RESTORE))
    if sys.argv[1:] == ["swrk", str(_REQUESTS)]:
        libc.recv(_REQUESTS, start, ctypes.c_size_t(len(start)), _MSG_PEEK)
    if start.raw == _RESTORE:
        if destination := os.environ.get("TARDIS_CGROUP_MOUNT"):
            with open(os.environ["TARDIS_CRIU_CONFIG"], "a") as config:
                config.write(own_cgroups(destination))
        elif libc.unshare(_CLONE_NEWCGROUP):
            sys.exit(f"no cgroup namespace could be made: {os.strerror(ctypes.get_errno())}")
    os.execvp("criu", ["criu", *sys.argv[1:]])


if __name__ == "__main__":
    main()
