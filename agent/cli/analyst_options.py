"""Defines the options that `backtest`, `forecast` and `analyze` share."""

import functools
from collections.abc import Callable
from datetime import UTC
from pathlib import Path
from typing import Any

import click

from agent.analyst.files.sheet import Hints
from agent.analyst.runs import ModelChoice
from agent.cli.common import FILE, duration_s
from agent.cli.file_options import file_options
from agent.common.errors import UserError
from agent.gateway.config.place import find_calendar
from forecasting.core.series import Series
from forecasting.core.time import DAY_S
from forecasting.reference.registry import DEFAULT_MODEL, NAMES

KINDS = ("load", "hot-water", "heat-pump", "pv", "ev")

report_option = click.option(
    "--report", type=FILE, metavar="REPORT.html", help="Write a page with charts here."
)
LONGEST_WINDOW_DAYS = 1461
MOST_OTHER_HOMES = 200


def series_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options that become the arguments of `load_task`."""

    @click.argument("file", type=FILE)
    @click.option("--column", help="The series.  [default: the first after the time]")
    @click.option(
        "--kind", type=click.Choice(KINDS), help="[default: hot-water for draw_kw, else load]"
    )
    @click.option(
        "--with",
        "known",
        multiple=True,
        metavar="COLUMN",
        help="A column that is known ahead: outdoor_c, or a price.",
    )
    @file_options
    @click.option("--holidays", metavar="REGION", help="Its holidays, such as AT or AT-4.")
    @functools.wraps(command)
    def with_calendar(hints: Hints, holidays: str | None, **given: Any) -> Any:
        return command(hints=hints, calendar=find_calendar(hints.zone or UTC, holidays), **given)

    return with_calendar


def steps_in(length_s: int, series: Series, option: str) -> int:
    if length_s == 0 or length_s % series.step_s:
        cause = f"it must be a multiple of the file's step, {series.step_s / 60:g}m"
        raise click.BadParameter(cause, param_hint=option)
    return length_s // series.step_s


def model_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options that choose models, and pass them to the command as `choice`."""

    @click.option(
        "--model",
        type=click.Choice(NAMES),
        multiple=True,
        metavar="NAME",
        help=f"{', '.join(NAMES)}.  [default: {DEFAULT_MODEL.name}]",
    )
    @click.option(
        "--window",
        callback=_days,
        metavar="DAYS",
        help="Train on this many days, such as 28d.  [default: the model's own]",
    )
    @click.option(
        "--train-on",
        type=FILE,
        multiple=True,
        metavar="FILE",
        help="Another home's series, from which ffnn and lstm also learn.",
    )
    @click.option(
        "--unweighted", is_flag=True, help="Let no model weigh its training errors by price."
    )
    @functools.wraps(command)
    def with_choice(
        model: tuple[str, ...],
        window: int | None,
        train_on: tuple[Path, ...],
        unweighted: bool,
        **options: Any,
    ) -> Any:
        if len(train_on) > MOST_OTHER_HOMES:
            raise UserError(f"--train-on takes {MOST_OTHER_HOMES} files at most", "give fewer")
        if own := next((each for each in train_on if _same(each, options.get("file"))), None):
            raise UserError(
                f"--train-on {own} is the series itself", "name other homes' files only"
            )
        names = tuple(dict.fromkeys(model)) or ModelChoice.names
        choice = ModelChoice(names, window, train_on, options.get("column"), unweighted)
        return command(choice=choice, **options)

    return with_choice


def _days(ctx: click.Context, param: click.Parameter, text: str | None) -> int | None:
    if (length_s := duration_s(ctx, param, text)) is None:
        return None
    if length_s % DAY_S or not 1 <= length_s // DAY_S <= LONGEST_WINDOW_DAYS:
        raise click.BadParameter(f"give whole days, from 1d to {LONGEST_WINDOW_DAYS}d")
    return length_s // DAY_S


def _same(one: Path, other: Path | None) -> bool:
    return other is not None and one.exists() and other.exists() and one.samefile(other)


def price_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options that name price files, and pass them to the command as `price_files`."""

    @click.option("--prices", type=FILE, metavar="FILE", help="Energy prices, such as day-ahead.")
    @click.option("--imbalance-prices", type=FILE, metavar="FILE", help="Prices of imbalance.")
    @functools.wraps(command)
    def with_prices(prices: Path | None, imbalance_prices: Path | None, **options: Any) -> Any:
        given = {"prices": prices, "imbalance_prices": imbalance_prices}
        return command(price_files={k: v for k, v in given.items() if v}, **options)

    return with_prices
