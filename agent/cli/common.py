"""Defines the options and the output that several commands share."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import msgspec

from forecasting.core.time import DAY_S, HOUR_S

DEFAULT_CONFIG = Path("/etc/flexcast/site.toml")
# These come from sysexits.h. Click's own 2 would read as "not running" after `status`.
EXIT_USAGE, EXIT_SETTINGS = 64, 78
UNITS_S = {"m": 60, "min": 60, "h": HOUR_S, "d": DAY_S, "w": 7 * DAY_S}

FILE = click.Path(path_type=Path, readable=False)
config_option = click.option(
    "--config",
    "config_path",
    type=FILE,
    metavar="FILE",
    envvar="FLEXCAST_CONFIG",
    default=DEFAULT_CONFIG,
    help=f"The site's configuration.  [default: $FLEXCAST_CONFIG, else {DEFAULT_CONFIG}]",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def duration_s(ctx: click.Context, param: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    found = re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?(m|min|h|d|w)", text.strip().lower())
    if not found:
        raise click.BadParameter(f"{text!r} is not a duration such as 15m, 25h or 56d")
    return round(float(found[1]) * UNITS_S[found[2]])


def duration_option(name: str, default: str, about: str) -> Callable[..., Any]:
    return click.option(name, default=default, show_default=True, callback=duration_s, help=about)


def print_json(value: Any) -> None:
    click.echo(msgspec.json.encode(value))
