"""Tests, benchmarks and demos that run on real engines, inside the testbed."""
