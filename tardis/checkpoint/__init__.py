"""What a checkpoint is: its manifest, what it must match, and the format of its files."""
