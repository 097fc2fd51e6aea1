"""A stand-in for standard input. runc in the foreground reads it before it knows whether a restore works."""

from __future__ import annotations

import atexit
import contextlib
import os
import subprocess
from collections.abc import Callable, Iterator

from tardis.runc import binary

# The terminal's signals go to the container, and must not end its input too.
_COPY = "/bin/sh", "-c", "trap '' HUP INT QUIT TERM; exec cat"


@contextlib.contextmanager
def withheld() -> Iterator[Callable[[], None]]:
    """What starts inside this block reads an empty pipe. Yields the function that sends our input down it."""
    real = os.dup(0)
    reader, writer = os.pipe()

    def pass_on() -> None:
        environment = {"PATH": binary.search_path()}
        copy = subprocess.Popen(_COPY, stdin=real, stdout=writer, stderr=subprocess.DEVNULL, env=environment)
        atexit.register(copy.kill)

    try:
        os.dup2(reader, 0)
        yield pass_on
    finally:
        os.dup2(real, 0)
        for fd in (real, reader, writer):
            os.close(fd)
