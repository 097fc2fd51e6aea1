"""A container's end."""
