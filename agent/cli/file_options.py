"""The options that say how to read a user's file, and its columns as series."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path
from typing import Any

import click

from agent.cli.units import split_unit
from agent.config.zone import find_zone
from agent.files.series import as_series, find_column
from agent.files.table import read_table
from drivers.errors import Fault
from forecasting.arrays import Floats
from forecasting.evaluation.backtest import Series


@dataclass(frozen=True)
class Hints:
    """What the user said of a file."""

    zone: tzinfo | None = None


@dataclass(frozen=True)
class Columns:
    name: str
    unit: str  # of the series' values; empty if unknown
    series: Series
    others: dict[str, Floats]  # beside the series, by their names in lower case
    local: bool  # whether any stamp was off UTC


def file_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the options, and hands them to the command as `hints`."""

    @click.option("--timezone", help="The home's zone, such as Europe/Vienna.")
    @functools.wraps(command)
    def with_hints(timezone: str | None, **options: Any) -> Any:
        return command(hints=Hints(find_zone(timezone) if timezone else None), **options)

    return with_hints


def load_columns(
    file: Path, hints: Hints, column: str | None = None, others: Sequence[str] = ()
) -> Columns:
    def choose(names: list[str]) -> list[str]:
        chosen = [find_column(name, names) for name in (column, *others)]
        if chosen[0] in chosen[1:]:
            raise Fault(f"--with {chosen[0]} is the series itself", "name another column")
        return chosen

    table = read_table(file, choose, hints.zone)
    name, *rest = table.columns
    beside = {each.lower(): as_series(table, each).values for each in rest}
    local = bool(table.offsets.any())
    return Columns(name, split_unit(name)[1], as_series(table, name), beside, local)


def load_prices(file: Path, zone: tzinfo | None) -> Columns:
    """A file of prices, at its own step."""
    return load_columns(file, Hints(zone))
