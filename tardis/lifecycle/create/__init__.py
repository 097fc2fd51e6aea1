"""Letting a container in, and starting it."""
