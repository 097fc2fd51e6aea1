"""The log: one file of JSON lines, shared by every Tardis process on the node."""

from __future__ import annotations

import contextlib
import contextvars
import json
import logging
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pythonjsonlogger.json import JsonFormatter

from tardis import reports
from tardis.errors import TardisError, reason_of
from tardis.settings import Settings

Line = dict[str, Any]

VERSION = 1
CALL_VARIABLE = "TARDIS_CALL"
_SUBJECT = "namespace", "container", "job", "pod_namespace", "pod_name", "pod_uid"
_MAX_TEXT = 8192

_logger = logging.getLogger("tardis")
_logger.propagate = False
_logger.addHandler(logging.NullHandler())
_context: dict[str, object] = {}
_state_dir: list[Path] = []
_about = contextvars.ContextVar[dict[str, object]]("about")


class _Appender(logging.Handler):
    """Opens the file for each line, so rotation needs no signal, and appends the line in one write."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.setFormatter(JsonFormatter())

    def emit(self, record: logging.LogRecord) -> None:
        line = self.format(record).encode() + b"\n"
        try:
            self._append(line)
        except OSError:
            # Standard error may be a container's, so the system log is the only other place.
            _to_syslog(line)

    def _append(self, line: bytes) -> None:
        flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK | os.O_NOCTTY
        try:
            fd = os.open(self.path, flags, 0o640)
        except FileNotFoundError:
            self.path.parent.mkdir(0o750, parents=True, exist_ok=True)
            fd = os.open(self.path, flags, 0o640)
        try:
            os.write(fd, line)
        finally:
            os.close(fd)


def _to_syslog(line: bytes) -> None:
    import socket

    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as syslog:
        syslog.sendto(b"<28>tardis: " + line, socket.MSG_DONTWAIT, "/dev/log")


def setup(settings: Settings, component: str) -> None:
    """Start logging. A process that a Tardis call started shares that call's id."""
    _logger.handlers = [_Appender(settings.log_file)]
    _logger.setLevel(settings.log_level.upper())
    _state_dir[:] = [settings.state_dir]
    _context.clear()
    bind(component=component, call_id=os.urandom(8).hex())
    bind(**_inherited())


def bind(**fields: object) -> None:
    """Add `fields` to every later line of this process."""
    _context.update(fields)


@contextlib.contextmanager
def about(**fields: object) -> Iterator[None]:
    """Like `bind`, for this thread's lines inside this block."""
    before = _about.set({**_about.get({}), **fields})
    try:
        yield
    finally:
        _about.reset(before)


def _fields() -> dict[str, object]:
    return {**_context, **_about.get({})}


def child_environment() -> dict[str, str]:
    """Our environment, plus what joins a child's lines, and its hooks', to this call."""
    subject = {key: plain(value) for key, value in _fields().items() if key in _SUBJECT and value}
    return {**os.environ, CALL_VARIABLE: json.dumps({"call_id": _context.get("call_id"), **subject})}


def _inherited() -> dict[str, object]:
    try:
        found = json.loads(os.environ.get(CALL_VARIABLE, "{}"))
        return {key: str(found[key]) for key in ("call_id", *_SUBJECT) if found.get(key)}
    except (ValueError, AttributeError):
        return {}


def debug(event: str, message: str, **fields: object) -> None:
    _write(logging.DEBUG, event, message, fields)


def info(event: str, message: str, **fields: object) -> None:
    _write(logging.INFO, event, message, fields)


def warning(event: str, message: str, **fields: object) -> None:
    _write(logging.WARNING, event, message, fields)


def error(event: str, message: str, **fields: object) -> None:
    _write(logging.ERROR, event, message, fields)


def failure(event: str, consequence: str, cause: BaseException, **fields: object) -> None:
    """An ERROR with the reason code and remedy of `cause`, or its traceback if it is a bug of ours."""
    if isinstance(cause, TardisError):
        text = cause.message
        fields["hint"] = cause.hint or None
    elif isinstance(cause, OSError):
        text = str(cause)
    else:
        import traceback

        text = f"{type(cause).__name__}: {cause}"
        fields["traceback"] = "".join(traceback.format_exception(cause))[-_MAX_TEXT:]
    error(event, f"{consequence}: {text}", reason=reason_of(cause), **fields)


@contextlib.contextmanager
def tolerated(event: str, consequence: str) -> Iterator[None]:
    """For a step whose failure is worth an ERROR but must not undo or hide what was already done."""
    try:
        yield
    except (TardisError, OSError) as cause:
        failure(event, consequence, cause)


def _write(level: int, event: str, message: str, fields: dict[str, object]) -> None:
    is_news = level >= logging.WARNING or event in reports.EVENTS
    is_reported = is_news and _state_dir and _fields().get("pod_uid")
    if not (is_reported or _logger.isEnabledFor(level)):
        return
    now = time.time()
    line = {
        "time": time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(now)) + f".{int(now % 1 * 1e6):06d}Z",
        "level": logging.getLevelName(level),
        "event": event,
        "message": message,
        "version": VERSION,
        "pid": os.getpid(),
        **_fields(),
        **fields,
    }
    _logger.log(level, line := {key: plain(value) for key, value in line.items() if value is not None})
    if is_reported:
        reports.send(line, _state_dir[0])


def plain(value: object) -> Any:
    """`value` as JSON that any reader takes: bytes that are not UTF-8 are spelled \\xNN."""
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return round(value, 3)
    if isinstance(value, int):
        return value
    text = str(value)[:_MAX_TEXT]
    try:
        return text.encode(errors="surrogateescape").decode(errors="backslashreplace")
    except UnicodeEncodeError:
        return text.encode(errors="backslashreplace").decode()
