"""OCI hooks. Each reads the container state on stdin and works in any bundle."""
