"""Running a command inside a container, with the user and the confinement of its first process."""

from __future__ import annotations

import contextlib
import json
import os
import select
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from tardis.errors import Reason, TardisError
from tardis.linux import process
from tardis.linux.process import Deadline
from tardis.runc import call
from tardis.runc.call import Runc

_OUTPUT_KEPT = 500


def inside(
    runc: Runc, container_id: str, spec: dict[str, object], timeout: float, scratch: Path, given: bytes = b""
) -> None:
    """`spec` is the `process` of a config.json, and `given` the standard input. Raises TardisError."""
    with _unnamed(json.dumps(spec | {"terminal": False}).encode(), scratch) as file:
        words = ["exec", "--process", f"/proc/{os.getpid()}/fd/{file.fileno()}", "--", container_id]
        program = str(runc.path)
        run(program, [program, *runc.options, *words], call.environment(), timeout, scratch, given)


def run(
    program: str, words: list[str], variables: dict[str, str], timeout: float, scratch: Path, given: bytes
) -> None:
    """Raises TardisError, with the end of the output. At the deadline, all that it has started is killed."""
    with _unnamed(given, scratch) as stdin:
        child = subprocess.Popen(
            words,
            executable=program,
            env=variables,
            stdin=stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
    assert child.stdout
    deadline, output = Deadline(timeout), b""
    with child.stdout as pipe:
        while deadline.left and select.select([pipe], [], [], deadline.left)[0]:
            if not (chunk := os.read(pipe.fileno(), 1 << 16)):
                break
            output = (output + chunk)[-_OUTPUT_KEPT:]
    said = f": {text}" if (text := output.decode(errors="replace").strip()) else ""
    if not process.wait_until(lambda: child.poll() is not None, deadline.left):
        _end(child)
        raise TardisError(f"it did not end within {timeout:.3g}s{said}", reason="timeout")
    if child.returncode:
        raise TardisError(f"it exited {child.returncode}{said}", reason=Reason.HOOK_FAILED)


def _end(child: subprocess.Popen[bytes]) -> None:
    """Its children go first, so that it reaps them: the container's own init may never do that."""
    for pids in process.descendants(child.pid), [child.pid]:
        for pid in pids:
            for kill in os.killpg, os.kill:
                with contextlib.suppress(ProcessLookupError):
                    kill(pid, signal.SIGKILL)
        if process.wait_until(lambda: child.poll() is not None, 1):
            return


@contextlib.contextmanager
def _unnamed(data: bytes, directory: Path) -> Iterator[IO[bytes]]:
    with tempfile.TemporaryFile(dir=directory) as file:
        file.write(data)
        file.seek(0)
        yield file
