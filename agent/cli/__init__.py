"""The `flexcast` command. Each subcommand is a module, imported only when it is used."""

import importlib
import os
import sys
from pathlib import Path
from typing import Any, NoReturn

import click

from agent import __version__
from agent.cli.common import EXIT_SETTINGS, EXIT_USAGE
from agent.common.errors import ConfigError, UserError
from agent.common.terminal import say

_MODULES = sorted(Path(__file__).with_name("commands").glob("[a-z]*.py"))
COMMANDS = {path.stem.rstrip("_"): f"agent.cli.commands.{path.stem}" for path in _MODULES}


def report_fault(fault: UserError) -> int:
    """Say in one line what went wrong, and return the exit code for it."""
    say(f"flexcast: {fault}")
    return EXIT_SETTINGS if isinstance(fault, ConfigError) else 1


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(COMMANDS[cmd_name]).command
        return command

    def main(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Run the command, and turn a user's mistake into one line instead of a traceback."""
        kwargs["standalone_mode"] = False
        code: int | None
        try:
            code = super().main(*args, **kwargs)
            sys.stdout.flush()
        except click.exceptions.NoArgsIsHelpError as error:
            click.echo(error.format_message())
            code = 0
        except click.UsageError as error:
            command = error.ctx.command_path if error.ctx else "flexcast"
            say(f"flexcast: {error.format_message().rstrip('.')}; see {command} --help")
            code = EXIT_USAGE
        except UserError as fault:
            code = report_fault(fault)
        except click.Abort:
            code = 130
        except BrokenPipeError:
            os._exit(1)
        sys.exit(code or 0)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="flexcast")
def cli() -> None:
    """Forecasts a home's energy use for 48 hours, and how much of it can be moved."""
