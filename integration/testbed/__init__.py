"""Throwaway nodes with real runc, CRIU and engines. See docs/internals/testing.md."""
