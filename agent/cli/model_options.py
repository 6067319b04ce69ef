"""The options that choose models and set them up."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import click

from agent.cli.common import say
from agent.cli.file_options import Hints
from drivers.errors import Fault
from forecasting.arrays import DAY_S
from forecasting.models.base import Model, Subject
from forecasting.models.registry import DEFAULT_MODEL, NAMES, find_model

LONGEST_HORIZON_S = 14 * DAY_S


@dataclass(frozen=True)
class Choice:
    names: tuple[str, ...] = (DEFAULT_MODEL.name,)


def model_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the options, and hands them to the command as `choice`."""

    @click.option(
        "--model", type=click.Choice(NAMES), multiple=True, help=f"[default: {DEFAULT_MODEL.name}]"
    )
    @functools.wraps(command)
    def with_choice(model: tuple[str, ...], **options: Any) -> Any:
        return command(choice=Choice(tuple(dict.fromkeys(model))) if model else Choice(), **options)

    return with_choice


def build_models(
    choice: Choice, subject: Subject, horizon_s: int, hints: Hints
) -> dict[str, Model]:
    """Untaught models by name. Says which inputs each leaves unused."""
    if horizon_s > LONGEST_HORIZON_S:
        raise Fault("the horizon may be 14d at most", "shorten --horizon")
    models = {name: find_model(name)(subject) for name in choice.names}
    for name, model in models.items():
        for unused in sorted(set(subject.inputs) - set(model.inputs)):
            say(f"note: {name} makes no use of {unused} for {subject.kind}")
    return models
