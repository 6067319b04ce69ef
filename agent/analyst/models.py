"""Builds the models that the user has chosen."""

from dataclasses import dataclass, replace
from pathlib import Path

from agent.analyst.files.sheet import Hints
from agent.analyst.task import load_columns
from agent.common.errors import UserError
from agent.common.terminal import say
from forecasting.core.model import Model, Subject
from forecasting.core.series import Series
from forecasting.core.time import DAY_S, HOUR_S
from forecasting.reference.registry import DEFAULT_MODEL, EXTRAS, find_model
from forecasting.reference.shared.point_model import PointModel, Setup


@dataclass(frozen=True)
class ModelChoice:
    names: tuple[str, ...] = (DEFAULT_MODEL.name,)
    window_days: int | None = None
    train_on: tuple[Path, ...] = ()
    column: str | None = None  # of those files
    unweighted: bool = False


def build_models(
    choice: ModelChoice, subject: Subject, horizon_s: int, hints: Hints
) -> dict[str, Model]:
    """Untaught models by name. Says which inputs and options each leaves unused."""
    kinds = {name: _find_installed(name) for name in choice.names}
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


def _find_installed(name: str) -> type[Model]:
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
