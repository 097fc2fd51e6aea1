"""The standard job: a process whose token exists only in its memory, and the handle that talks to it.

In the python image this file is /job.py. It runs the Python that it finds in /control/request and leaves
the result beside it. Between requests it has no file open, so any moment is good for a checkpoint.
A restored job gives the token that it gave before. One that started afresh cannot.
"""

import ast
import contextlib
import json
import os
import sys
import textwrap
import time
import traceback
import types
from pathlib import Path

CONTROL = "/control"
COMMAND = ["python3", "-u", "/job.py"]


class JobError(Exception):
    """The code raised an exception in the job."""


class Job:
    """Talks to whichever job has `control` mounted at /control. One request at a time."""

    def __init__(self, control: Path) -> None:
        self.control = control
        control.mkdir(parents=True, exist_ok=True)
        control.chmod(0o777)  # the job may run as any user

    def ask(self, expression: str, timeout: float = 60):
        """Return the value of an expression, or its repr if that is not a Python literal."""
        text = self._request("eval", expression, timeout)
        try:
            return ast.literal_eval(text)
        except (SyntaxError, ValueError):
            return text

    def do(self, statements: str, timeout: float = 60) -> None:
        """Run statements, indented or not. Their names stay, beside os, sys, time and Path."""
        self._request("exec", textwrap.dedent(statements), timeout)

    def token(self, timeout: float = 60) -> str:
        return self.ask("token", timeout)

    def exit(self, code: int = 0) -> None:
        self.do(f"sys.exit({code})")

    def _request(self, mode: str, source: str, timeout: float) -> str:
        request, reply = self.control / "request", self.control / f"reply-{os.urandom(8).hex()}"
        _publish(request, {"mode": mode, "source": source, "reply": reply.name})
        deadline = time.monotonic() + timeout
        while not reply.exists():
            if time.monotonic() > deadline:
                request.unlink(missing_ok=True)
                raise TimeoutError(f"waited {timeout:g} s for the job to answer {source!r}")
            time.sleep(0.01)
        answer = json.loads(reply.read_text())
        reply.unlink()
        if "error" in answer:
            raise JobError(answer["error"])
        return answer["value"]


def _publish(path: Path, message: dict) -> None:
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(message))
    partial.chmod(0o644)
    partial.replace(path)


def _answer(request: Path, namespace: dict) -> None:
    message = json.loads(request.read_text())
    request.unlink()
    reply = request.with_name(message["reply"])
    try:
        value = eval(compile(message["source"], "<request>", message["mode"]), namespace)
        answer = {"value": repr(value)}
    except SystemExit as stop:
        _publish(reply, {"value": "None"})
        os._exit(stop.code or 0)  # without waiting for threads that a test started
    except Exception:
        answer = {"error": traceback.format_exc()}
    _publish(reply, answer)


def serve(control: Path) -> None:
    main = types.ModuleType("__main__")
    namespace = vars(main)
    namespace.update(token=os.urandom(16).hex(), os=os, sys=sys, time=time, Path=Path)
    sys.modules["__main__"] = main  # where pickle looks for what a worker pool is to run
    print("job started", flush=True)
    request = control / "request"
    while True:
        if request.exists():
            with contextlib.suppress(FileNotFoundError):  # the asker gave up, or this is an older self
                _answer(request, namespace)
        time.sleep(0.02)


if __name__ == "__main__":
    serve(Path(sys.argv[1] if len(sys.argv) > 1 else CONTROL))
