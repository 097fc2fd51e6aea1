"""Exec'd commands that are saved with their container. docs/internals/execs.md has the design."""
