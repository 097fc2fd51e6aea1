"""Moving a job's GPU memory into its processes for a dump, and back after a dump or a restore."""
