"""The writable layer: locate, archive, apply, undo."""
