"""The options that choose models and set them up."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click

from agent.cli.common import FILE, duration_s, say
from agent.cli.file_options import Hints, load_columns
from agent.common.errors import UserError
from forecasting.core.model import Model, Subject
from forecasting.core.series import Series
from forecasting.core.time import DAY_S, HOUR_S
from forecasting.reference.registry import DEFAULT_MODEL, EXTRAS, NAMES, find_model
from forecasting.reference.shared.point_model import PointModel, Setup

LONGEST_WINDOW_DAYS = 1461
MOST_OTHER_HOMES = 200


@dataclass(frozen=True)
class Choice:
    names: tuple[str, ...] = (DEFAULT_MODEL.name,)
    window_days: int | None = None
    train_on: tuple[Path, ...] = ()
    column: str | None = None  # of those files
    unweighted: bool = False


def model_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the options, and hands them to the command as `choice`."""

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
        names = tuple(dict.fromkeys(model)) or Choice.names
        choice = Choice(names, window, train_on, options.get("column"), unweighted)
        return command(choice=choice, **options)

    return with_choice


def build_models(
    choice: Choice, subject: Subject, horizon_s: int, hints: Hints
) -> dict[str, Model]:
    """Untaught models by name. Says which inputs and options each leaves unused."""
    kinds = {name: _installed(name) for name in choice.names}
    methods = {name: kind for name, kind in kinds.items() if issubclass(kind, PointModel)}
    for name in kinds:
        days = methods.get(name, PointModel).longest_horizon_days
        if horizon_s > days * DAY_S:
            further = "" if days > PointModel.longest_horizon_days else ", or use typical-day"
            cause = f"the horizon may be {days}d at most for {name}"
            raise UserError(cause, f"shorten --horizon{further}")
    windowed = [name for name, kind in methods.items() if kind.has_window]
    networks = [name for name, kind in methods.items() if kind.learns_from_other_homes]
    if choice.window_days:
        _check_use("--window", windowed, choice.names, "linear or persistence")
    if choice.train_on:
        _check_use("--train-on", networks, choice.names, "ffnn or lstm")
    homes = tuple(_other_home(file, choice.column, hints) for file in choice.train_on)
    if choice.unweighted:
        subject = replace(subject, error_costs=None)

    models: dict[str, Model] = {}
    for name, kind in kinds.items():
        setup = Setup(choice.window_days if name in windowed else None, homes)
        models[name] = methods[name](subject, setup) if name in methods else kind(subject)
        for unused in sorted(set(subject.inputs) - set(models[name].inputs)):
            say(f"note: {name} makes no use of {unused} for {subject.kind}")
    return models


def _days(ctx: click.Context, param: click.Parameter, text: str | None) -> int | None:
    if (length_s := duration_s(ctx, param, text)) is None:
        return None
    if length_s % DAY_S or not 1 <= length_s // DAY_S <= LONGEST_WINDOW_DAYS:
        raise click.BadParameter(f"give whole days, from 1d to {LONGEST_WINDOW_DAYS}d")
    return length_s // DAY_S


def _same(one: Path, other: Path | None) -> bool:
    return other is not None and one.exists() and other.exists() and one.samefile(other)


def _installed(name: str) -> type[Model]:
    try:
        return find_model(name)
    except ImportError as error:
        if name not in EXTRAS:
            raise
        remedy = f"run pip install '.[{EXTRAS[name]}]' in the clone"
        raise UserError(
            f"{name} needs {error.name or 'a library'}, which is missing", remedy
        ) from None


def _check_use(option: str, users: list[str], names: tuple[str, ...], examples: str) -> None:
    if not users:
        raise UserError(f"{option} is of no use to {', '.join(names)}", f"add --model {examples}")
    if others := [name for name in names if name not in users]:
        say(f"note: {option} does not apply to {', '.join(others)}")


def _other_home(file: Path, column: str | None, hints: Hints) -> Series:
    series = load_columns(file, hints, column).series
    if series.step_s > HOUR_S:
        raise UserError(f"{file} has steps of over an hour", "leave it out of --train-on")
    return series
