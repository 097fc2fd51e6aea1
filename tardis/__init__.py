"""Tardis: a runc replacement that lets a container outlive its machine."""

__version__ = "0.1.0"
