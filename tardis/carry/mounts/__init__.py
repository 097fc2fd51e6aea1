"""A container's mounts, where CRIU alone would get them wrong."""
