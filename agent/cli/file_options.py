"""Defines the options that say how to read a user's file."""

import functools
from collections.abc import Callable
from typing import Any

import click

from agent.analyst.files import words
from agent.analyst.files.sheet import Hints
from agent.gateway.config.place import find_zone


def file_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options, and pass them to the command as `hints`."""

    @click.option("--timezone", help="The home's zone, such as Europe/Vienna.")
    @click.option(
        "--unit",
        type=click.Choice([*words.FACTORS], case_sensitive=False),
        metavar=f"[{'|'.join(words.FACTORS)}]",
        help="The values' unit, if the file does not say.",
    )
    @click.option(
        "--stamps",
        type=click.Choice(["start", "end", "instant"], case_sensitive=False),
        help="What the times mark: an interval's start or end, or a counter's or state's reading.",
    )
    @click.option("--day-first", is_flag=True, help="03/04 is in April.")
    @click.option("--month-first", is_flag=True, help="03/04 is in March.")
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

    return with_hints
