"""The reporter, which keeps Kubernetes informed. It is a process of its own, and no job depends on it."""
