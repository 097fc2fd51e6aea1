"""Containers that are saved at one instant, and how they agree. See docs/internals/groups.md."""
