"""The kernel's interfaces: system calls, /proc, mounts, netlink, processes and workers."""
