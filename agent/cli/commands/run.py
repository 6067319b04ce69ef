"""`flexcast run` starts the agent. With `--config`, `flexcast.py` does so without the parser."""

from pathlib import Path

import click

from agent.cli.common import config_option
from agent.gateway.runtime.service import serve


@click.command("run")
@config_option
def command(config_path: Path) -> None:
    """Run the agent until it is stopped."""
    serve(config_path)
