"""Printing for people and for scripts."""

from __future__ import annotations


def text(value: object) -> str:
    """Names and messages come from containers' authors: none of it may drive the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(value))
