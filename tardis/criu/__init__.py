"""Steering CRIU, and reading its images and its log."""
