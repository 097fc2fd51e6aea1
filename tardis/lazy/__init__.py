"""Putting a restored job's memory in while it runs. docs/internals/lazy.md has the design."""
