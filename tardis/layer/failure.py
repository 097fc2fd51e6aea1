"""Turning what goes wrong inside this package into a LayerError that names the cause."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from tardis.errors import LayerError, Reason, reason_of

_HINTS = {"disk_full": "Free some space and try again"}


class UnreadableError(LayerError):
    """The writable layer itself cannot be read. Only then may plain runc take the checkpoint."""


@contextlib.contextmanager
def explained(attempt: str, kind: type[LayerError] = LayerError) -> Iterator[None]:
    """ValueError stands for bad input here, and OverflowError for a number that no system call takes."""
    try:
        yield
    except OSError as error:
        reason = reason_of(error)
        place = f": {shown(error.filename)}" if error.filename else ""
        raise kind(
            f"{attempt}: {error.strerror or error}{place}",
            hint=_HINTS.get(reason, ""),
            reason="" if reason == Reason.IO_ERROR else reason,
        ) from error
    except (ValueError, OverflowError) as error:
        raise kind(f"{attempt}: {error}") from error


@contextlib.contextmanager
def writing_to(place: object) -> Iterator[None]:
    """Keeps the tree that is being read from being blamed for the disk that its copy goes to."""
    try:
        yield
    except OSError as error:
        reason = reason_of(error)
        message = f"cannot write to {place}: {error.strerror or error}"
        raise LayerError(message, hint=_HINTS.get(reason, ""), reason=reason) from error


def shown(path: object) -> str:
    """A name that the container chose, quoted, short and free of control characters."""
    text = path.decode(errors="surrogateescape") if isinstance(path, bytes) else str(path)
    return repr(text if len(text) <= 200 else f"{text[:100]}...{text[-100:]}")
