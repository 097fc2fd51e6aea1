"""The testbed keeps what it builds in the cache of the release's builder."""

from deploy.package.cache import CHECKOUT, DIRECTORY, BuildError, cached, directory, locks, remove, run_tool

__all__ = [
    "CHECKOUT",
    "DIRECTORY",
    "BuildError",
    "TestbedError",
    "cached",
    "directory",
    "locks",
    "remove",
    "run_tool",
]


class TestbedError(BuildError):
    """The testbed, not the code under test, could not do its part."""

    __test__ = False
