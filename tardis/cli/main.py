"""The `tardis` command. Each subcommand is a module of this package, loaded when it is called."""

from __future__ import annotations

import importlib
import io
import keyword
import sys
from typing import Any

import click

import tardis
from tardis.cli import exits, output
from tardis.errors import TardisError, nearest

_COMMANDS = (
    "list inspect why check checkpoint verify recover results report rm gc export import encrypt doctor "
    "install uninstall agent"
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return _COMMANDS.split()

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in _COMMANDS.split():
            module = f"{cmd_name}_" if keyword.iskeyword(cmd_name) else cmd_name
            command: click.Command = importlib.import_module(f"tardis.cli.{module}").command
            return command
        if not ctx.resilient_parsing:
            ctx.fail(f"No such command {cmd_name!r}. Did you mean {nearest(cmd_name, _COMMANDS.split())}?")
        return None

    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (TardisError, OSError) as error:
            output.complain(error)
            ctx.exit(exits.code_for(error))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(tardis.__version__, prog_name="tardis")
def main() -> None:
    """Containers that outlive their machine.

    A JOB is NAMESPACE/JOB, its name alone where that is unique, or its pod's NAME or NAMESPACE/NAME.
    """
