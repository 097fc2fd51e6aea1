"""Running a test's own code on a node's network, which has loopback and no route out."""

import contextlib
import ctypes
import os
from collections.abc import Iterator

CLONE_NEWNET = 0x40000000


@contextlib.contextmanager
def network_of(node) -> Iterator[None]:
    """Put this thread on the node's network. Sockets and threads that it makes meanwhile stay there."""
    with open("/proc/thread-self/ns/net") as ours, open(node.netns) as theirs:
        _enter(theirs.fileno())
        try:
            yield
        finally:
            _enter(ours.fileno())


def _enter(namespace: int) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(namespace, CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
