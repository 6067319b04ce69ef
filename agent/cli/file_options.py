"""The options that say how to read a user's file, and its columns as series."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from pathlib import Path
from typing import Any

import click

from agent.analyst.files import words
from agent.analyst.files.choice import Wish
from agent.analyst.files.hints import Hints
from agent.analyst.files.reading import Reading, read_series
from agent.analyst.files.sheet import Sheet, read_sheet
from agent.cli.common import say
from agent.cli.progress import showing
from agent.cli.units import split_unit
from agent.common.errors import UserError
from agent.gateway.config.zone import find_zone
from forecasting.core.arrays import Floats
from forecasting.core.series import Series

__all__ = ["Columns", "Hints", "file_options", "load_columns", "load_prices", "load_sheet", "tell"]


@dataclass(frozen=True)
class Columns:
    name: str
    unit: str  # of the series' values; empty if unknown. A power keeps its own, energy becomes kW
    series: Series
    others: dict[str, Floats]  # beside the series, by their names in lower case
    local: bool  # whether any stamp was off UTC
    units: dict[str, str] = field(default_factory=dict)  # of the others


OPTIONS = (
    click.option("--timezone", help="The home's zone, such as Europe/Vienna."),
    click.option(
        "--unit",
        type=click.Choice([*words.FACTORS], case_sensitive=False),
        metavar=f"[{'|'.join(words.FACTORS)}]",
        help="The values' unit, if the file does not say.",
    ),
    click.option(
        "--stamps",
        type=click.Choice(["start", "end", "instant"], case_sensitive=False),
        help="What the times mark: an interval's start or end, or a counter's or state's reading.",
    ),
    click.option("--day-first", is_flag=True, help="03/04 is in April."),
    click.option("--month-first", is_flag=True, help="03/04 is in March."),
)


def file_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the options, and hands them to the command as `hints`."""

    @functools.wraps(command)
    def with_hints(
        timezone: str | None,
        unit: str | None,
        stamps: str | None,
        day_first: bool,
        month_first: bool,
        **options: Any,
    ) -> Any:
        if day_first and month_first:
            raise click.UsageError("--day-first and --month-first exclude each other")
        zone = find_zone(timezone) if timezone else None
        order = day_first if day_first or month_first else None
        return command(hints=Hints(zone, unit, stamps, order), **options)

    return functools.reduce(lambda each, option: option(each), reversed(OPTIONS), with_hints)


def load_sheet(file: Path, hints: Hints, wanted: Sequence[str] = ()) -> Sheet:
    with showing("Reading") as show:
        return read_sheet(file, hints, wanted, show)


def load_columns(
    file: Path, hints: Hints, column: str | None = None, others: Sequence[str] = ()
) -> Columns:
    sheet = load_sheet(file, hints, [column, *others] if column else ())
    main = read_series(sheet, hints, Wish(column, takes_first=True))
    beside = [read_series(sheet, replace(hints, unit=None), Wish(name)) for name in others]
    if main.name in (each.name for each in beside):
        raise UserError(f"{main.name} is the series itself", "name another column")
    return _columns(main, beside, hints.zone)


def load_prices(file: Path, zone: tzinfo | None) -> Columns:
    """A file of prices, at its own step."""
    sheet, hints = load_sheet(file, Hints(zone)), Hints(zone)
    name = next((each.name for each in sheet.columns if words.PRICE(each.name)), None)
    return _columns(
        read_series(sheet, hints, Wish(name, takes_first=True), is_level=True), [], zone
    )


def tell(reading: Reading, series: Series, zone: tzinfo | None) -> None:
    """How a file was read."""
    say(f"Read {reading.spans.file}:")
    for what, how in reading.account(series, zone).items():
        say(f"  {what:15}{how}")
    for note in reading.notes:
        say(f"note: {note}")


def _columns(main: Reading, beside: list[Reading], zone: tzinfo | None) -> Columns:
    series = main.for_models()

    @contextmanager
    def telling() -> Iterator[None]:
        yield
        tell(main, series, zone)

    # At the command's end, and not after a fault: a mistake gets one line.
    if context := click.get_current_context(silent=True):
        context.with_resource(telling())
    grid = series.start_s, series.step_s, len(series.values)
    return Columns(
        main.name,
        _unit(main),
        series,
        {each.name.lower(): each.spans.on(*grid) for each in beside},
        bool(main.rows.offsets.any()),
        {each.name.lower(): _unit(each) for each in beside},
    )


def _unit(reading: Reading) -> str:
    return reading.unit or ("" if words.PRICE(reading.name) else split_unit(reading.name)[1])
