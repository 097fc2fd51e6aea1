"""Reading the log back, with the files that rotation has renamed and compressed."""

from __future__ import annotations

import bz2
import gzip
import io
import json
import lzma
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import zstandard

from tardis import files

Line = dict[str, Any]

_START = b'{"time": "'
_LONGEST = 16 << 20
_REQUIRED = "time", "level", "event", "message"
_DECODERS: dict[str, Callable[[IO[bytes]], Any]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
    ".zst": lambda file: io.BufferedReader(zstandard.ZstdDecompressor().stream_reader(file)),
}


def paths(log_file: Path) -> list[Path]:
    """The log, and its older parts by number or by date."""
    pattern = re.compile(re.escape(log_file.name) + r"([.-][0-9][0-9_-]*)?(\.(gz|bz2|xz|zst))?")
    try:
        return sorted(path for path in log_file.parent.iterdir() if pattern.fullmatch(path.name))
    except FileNotFoundError:
        return []


def read(log_file: Path, words: Sequence[str], complain: Callable[[str], None]) -> list[Line]:
    """The lines that hold any of `words`, oldest first. A part that cannot be read is named and skipped."""
    needles = [json.dumps(word)[1:-1].encode() for word in words]
    # A rotation meanwhile can show a line twice.
    found: dict[bytes, Line] = {}
    for path in paths(log_file):
        try:
            for raw in _raw_lines(path):
                if any(needle in raw for needle in needles) and (line := _parse(raw)):
                    found[raw] = line
        except PermissionError:
            raise
        except (OSError, EOFError, zlib.error, lzma.LZMAError, zstandard.ZstdError) as error:
            complain(f"{path} cannot be read to its end: {getattr(error, 'strerror', None) or error}")
    return sorted(found.values(), key=lambda line: line["time"])


def _raw_lines(path: Path) -> Iterator[bytes]:
    with files.open_regular(path, follow=True) as file:
        stream = _DECODERS[path.suffix](file) if path.suffix in _DECODERS else file
        yield from iter(lambda: stream.readline(_LONGEST), b"")


def _parse(raw: bytes) -> Line | None:
    try:
        # A full disk or a power cut can leave part of a line before this one.
        line = files.parse_json(raw[max(raw.rfind(_START), 0) :])
    except ValueError:
        return None
    if not all(isinstance(line.get(key), str) for key in _REQUIRED):
        return None
    return {key: value for key, value in line.items() if not isinstance(value, dict)}
