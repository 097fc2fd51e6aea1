"""The writable layer: locate, archive, apply, roll back."""
