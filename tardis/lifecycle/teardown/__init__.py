"""A container's end, and clearing up after a call that was killed."""
