"""Bringing a job back from its checkpoint. `stages` shows the whole of it."""
