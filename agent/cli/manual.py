"""Writes docs/options.md from the commands: `python -m agent.cli.manual > docs/options.md`."""

import click

from agent.cli import cli

WIDTH = 100
INTRODUCTION = """\
# Options

<!-- Generated from the commands: python -m agent.cli.manual > docs/options.md -->

This is what `flexcast COMMAND --help` prints. [Commands](commands.md) says how each one behaves.
"""


def page() -> str:
    """Return the help of every command as Markdown."""
    root = click.Context(cli, info_name="flexcast", terminal_width=WIDTH)
    sections = [INTRODUCTION]
    for name in cli.list_commands(root):
        command = cli.get_command(root, name)
        assert command is not None
        context = click.Context(command, root, name, help_option_names=[])
        sections.append(f"## {name}\n\n```text\n{command.get_help(context)}\n```\n")
    return "\n".join(sections)


if __name__ == "__main__":
    print(page(), end="")
