"""Printing for people and for scripts."""

from __future__ import annotations

import json
import os
import sys
import time
from collections.abc import Iterable, Sequence

import click

from tardis import log, units
from tardis.checkpoint.findings import Finding

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")


def say(line: object = "") -> None:
    click.echo(units.show_text(line))


def note(line: object) -> None:
    click.echo(units.show_text(f"tardis: {line}"), err=True)


def complain(error: BaseException) -> None:
    is_denied = isinstance(error, PermissionError) or "Permission denied" in str(error)
    said = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error
    note(f"{said}. Use sudo" if is_denied and os.geteuid() != 0 else said)


def as_json(value: object) -> None:
    click.echo(json.dumps(_plain(value), indent=2))


def _plain(value: object) -> object:
    if isinstance(value, dict):
        return {log.plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if value is None else log.plain(value)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], *, header: bool = True) -> None:
    """Nothing is ever cut off. On a terminal long cells are folded, and in a pipe each row is one line."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=None, pad_edge=False, show_header=header)
    for heading in headings:
        grid.add_column(heading, overflow="fold", justify="right" if heading in ("AGE", "SIZE") else "left")
    for row in rows:
        grid.add_row(*(Text("-" if cell is None else units.show_text(cell)) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else 1 << 20)
    with console.capture() as captured:
        console.print(grid)
    for line in captured.get().splitlines():
        click.echo(line.rstrip())


def findings(found: Iterable[Finding]) -> None:
    for each in found:
        say(f"  {each.verdict}: {each}.")
        say(f"    {each.remedy}.")


def age(since: float) -> str:
    return units.show_duration(max(round(time.time() - since), 0))
