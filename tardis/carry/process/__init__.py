"""What the kernel keeps for a job's processes and threads."""
