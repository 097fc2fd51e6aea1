"""Checkpoints on disk: their format, and publishing, verifying, matching and claiming them."""
