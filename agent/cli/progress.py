"""Shows that long work is going on, and keeps quiet about short work."""

import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

import click

QUIET_S = 2.0
LOG_EVERY_S = 5.0

T = TypeVar("T")


def progress(items: Sequence[T], label: str) -> Iterator[T]:
    """One line that updates on a terminal; elsewhere a line now and then."""
    terminal, due, shown = sys.stderr.isatty(), time.monotonic() + QUIET_S, False
    for done, item in enumerate(items):
        if time.monotonic() >= due:
            click.echo(
                "\r" * terminal + f"{label}: {done / len(items):.0%}", err=True, nl=not terminal
            )
            due, shown = time.monotonic() + (0.2 if terminal else LOG_EVERY_S), True
        yield item
    if shown and terminal:
        click.echo(f"\r{label}: done", err=True)
