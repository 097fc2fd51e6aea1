"""`./run bench`: Tardis beside Podman, containerd and bare runc."""
