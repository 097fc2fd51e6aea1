"""A job's files: its layer, its volumes, and those that it has open."""
