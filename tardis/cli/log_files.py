"""Reading the log back, with the files that rotation has renamed and compressed."""

from __future__ import annotations

import bz2
import gzip
import heapq
import io
import itertools
import json
import lzma
import re
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import zstandard

from tardis import files
from tardis.log import Line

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


def spelled(word: str) -> bytes:
    """`word` as it stands inside a string of the log."""
    return json.dumps(word)[1:-1].encode()


def scan(log_file: Path, needles: Sequence[bytes], complain: Callable[[str], None]) -> Iterator[Line]:
    """The lines that hold any of `needles`, one at a time and in no order."""
    search = re.compile(b"|".join(map(re.escape, needles))).search
    for path in paths(log_file):
        try:
            yield from filter(None, map(_parse, filter(search, _raw_lines(path))))
        except PermissionError:
            raise
        except (OSError, EOFError, zlib.error, lzma.LZMAError, zstandard.ZstdError) as error:
            complain(f"{path} cannot be read to its end: {getattr(error, 'strerror', None) or error}")


def newest(lines: Iterable[Line], per_event: int | None) -> tuple[list[Line], int]:
    """The newest `per_event` lines of each event, oldest first, and how many others there were."""
    heaps: dict[str, list[tuple[str, int, Line]]] = {}
    dropped = 0
    for number, line in enumerate(lines):
        heapq.heappush(heap := heaps.setdefault(line["event"], []), (line["time"], number, line))
        if per_event and len(heap) > per_event:
            heapq.heappop(heap)
            dropped += 1
    ordered = (line for *_, line in sorted(entry for heap in heaps.values() for entry in heap))
    # A rotation meanwhile can show a line twice.
    by_time = (list(same) for _, same in itertools.groupby(ordered, lambda line: line["time"]))
    return [line for same in by_time for line in {repr(each): each for each in same}.values()], dropped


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
