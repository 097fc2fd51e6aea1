"""A container's part in its group: joining, rounds, waiting for the others, and leaving."""
