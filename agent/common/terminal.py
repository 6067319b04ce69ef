"""Writes notes and progress to standard error, and takes the signals that stop a command."""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import click

QUIET_S = 2.0
LOG_EVERY_S = 5.0

T = TypeVar("T")


def printable(text: str) -> str:
    """Escape control characters, so that users' text cannot steer the terminal or break a line."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def say(text: str) -> None:
    """Write a note or an error to standard error."""
    click.echo(printable(text), err=True)


def tell(text: str) -> None:
    """Write a line of a command's result to standard output."""
    click.echo(printable(text))


@contextmanager
def show_progress(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that shows the share done: in place on a terminal, else now and then."""
    terminal, due, shown = sys.stderr.isatty(), time.monotonic() + QUIET_S, False

    def show(share: float) -> None:
        nonlocal due, shown
        if time.monotonic() >= due:
            click.echo("\r" * terminal + f"{label}: {min(share, 1):.0%}", err=True, nl=not terminal)
            due, shown = time.monotonic() + (0.2 if terminal else LOG_EVERY_S), True

    try:
        yield show
    finally:
        if shown and terminal:
            click.echo("\r\x1b[K", err=True, nl=False)


def with_progress(items: Sequence[T], label: str) -> Iterator[T]:
    with show_progress(label) as show:
        for done, item in enumerate(items):
            show(done / len(items))
            yield item


def after_command(action: Callable[[], None]) -> None:
    """Call `action` when the command has succeeded, so that a failure prints only its one line."""

    @contextmanager
    def on_success() -> Iterator[None]:
        yield
        action()

    if context := click.get_current_context(silent=True):
        context.with_resource(on_success())


def stop_on_signal() -> threading.Event:
    stopping = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN or number != signal.SIGHUP:  # nohup
            signal.signal(number, lambda *_: stopping.set())
    return stopping
