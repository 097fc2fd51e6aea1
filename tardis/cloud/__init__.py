"""What a cloud tells its machine: preemption notices, and the metadata service."""
