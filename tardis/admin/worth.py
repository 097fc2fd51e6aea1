"""What Tardis has been worth to each workload. Every agent keeps its own sums for each day in the store."""

from __future__ import annotations

import contextlib
import json
import re
import time
from collections.abc import Mapping
from typing import NamedTuple

from tardis import files, records
from tardis import store as stores
from tardis.records import stored
from tardis.store.board import Board
from tardis.store.model import Location

# No group's name has a plus in it.
BOARD = "k8s.io", "+worth"
KEPT_DAYS = 400
_VERSION = 1
# The day, the agent, and a number that rises with each of its writes.
_NAME = re.compile(r"(\d{4}-\d\d-\d\d)\.([0-9a-f]+)\.(\d{9})")


@stored("kept cpu_kept lost frozen")
class Worth(NamedTuple):
    """Seconds."""

    kept: float = 0
    cpu_kept: float = 0
    lost: float = 0
    frozen: float = 0

    def plus(self, other: Worth) -> Worth:
        return Worth(*(ours + max(theirs, 0) for ours, theirs in zip(self, other, strict=True)))


@stored("namespace workload worth")
class Tally(NamedTuple):
    namespace: str
    workload: str
    worth: Worth


Sums = dict[tuple[str, str], Worth]


def day_of(moment: float) -> str:
    return time.strftime("%Y-%m-%d", time.gmtime(moment))


def write(base: Location, day: str, agent: str, number: int, sums: Mapping[tuple[str, str], Worth]) -> None:
    """For a thread. The sums replace those of that agent's write before."""
    tallies = records.dump(tuple(Tally(*whose, worth) for whose, worth in sums.items()))
    board = stores.open_board(base, *BOARD, None)
    board.create(f"{day}.{agent}.{number:09}", json.dumps({"version": _VERSION, "tallies": tallies}).encode())
    if number:
        board.remove([f"{day}.{agent}.{number - 1:09}"])


def read(base: Location, first_day: str, timeout: float | None) -> tuple[Sums, list[str]]:
    """The sums from that day on, and the names of the objects that could not be read."""
    board, sums, unread = stores.open_board(base, *BOARD, timeout), Sums(), list[str]()
    names = [name for (day, _), name in _newest(board).items() if day >= first_day]
    contents = stores.open_store(base, timeout).each(lambda name: _content(board, name), names)
    for name, raw in zip(names, contents, strict=True):
        try:
            if (value := files.parse_json(raw or b"")).get("version") != _VERSION:
                raise ValueError
            tallies: tuple[Tally, ...] = records.load(tuple[Tally, ...], value.get("tallies"))
        except ValueError:
            unread.append(f"{board.location}/{name}")
            continue
        for each in tallies:
            sums[each[:2]] = sums.get(each[:2], Worth()).plus(each.worth)
    return sums, unread


def expire(base: Location, timeout: float | None) -> None:
    board, first_day = stores.open_board(base, *BOARD, timeout), day_of(time.time() - KEPT_DAYS * 86400)
    if old := [name for name in board.names() if _NAME.fullmatch(name) and name < first_day]:
        board.remove(old)


def _newest(board: Board) -> dict[tuple[str, str], str]:
    return {(it[1], it[2]): name for name in sorted(board.names()) if (it := _NAME.fullmatch(name))}


def _content(board: Board, name: str) -> bytes | None:
    """Its agent may have replaced it since the listing."""
    if (raw := board.read(name)) is None:
        with contextlib.suppress(KeyError):
            day, agent, _ = name.split(".")
            return board.read(_newest(board)[day, agent])
    return raw
