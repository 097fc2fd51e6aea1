"""Tardis: a runc replacement that lets a container outlive its machine."""

__version__ = "0.2.0"
