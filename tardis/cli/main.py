"""The `tardis` command. Each subcommand is a module of this package, loaded when it is called."""

from __future__ import annotations

import importlib
from typing import Any

import click

import tardis
from tardis.cli import output
from tardis.errors import TardisError, nearest

_COMMANDS = "agent checkpoint install uninstall"


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return _COMMANDS.split()

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in _COMMANDS.split():
            command: click.Command = importlib.import_module(f"tardis.cli.{cmd_name}").command
            return command
        if not ctx.resilient_parsing:
            ctx.fail(f"No such command {cmd_name!r}. Did you mean {nearest(cmd_name, _COMMANDS.split())}?")
        return None

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (TardisError, OSError) as error:
            hint = ". Use sudo" if isinstance(error, PermissionError) else ""
            click.echo(output.text(f"tardis: {error}{hint}"), err=True)
            ctx.exit(1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(tardis.__version__, prog_name="tardis")
def main() -> None:
    """Containers that outlive their machine."""
