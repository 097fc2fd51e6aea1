"""Where a job's checkpoint and work directory live."""
