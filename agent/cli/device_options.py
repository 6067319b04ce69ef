"""Defines what the commands that talk to devices share."""

import os
from pathlib import Path

import click

from agent.cli.common import DEFAULT_CONFIG
from agent.gateway.config.file import read_config
from drivers.meters.parsers import parse_keys

key_option = click.option(
    "--key",
    "keys",
    metavar="HEX",
    callback=lambda _context, _option, text: None if text is None else parse_keys(text),
    help="An encrypted meter's key.",
)


def agent_folder(config_path: Path) -> Path | None:
    """Return the agent's data folder, or None on a new gateway that has no configuration yet."""
    if config_path == DEFAULT_CONFIG and not os.access(config_path, os.R_OK):
        return None
    return read_config(config_path).data_dir
