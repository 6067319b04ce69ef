"""Defines the options that `fleet` and `order` share."""

import os
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import click

from agent.gateway.config.place import find_zone

_BROKER_OPTIONS = (
    click.option(
        "--broker",
        "urls",
        metavar="URL",
        required=True,
        multiple=True,
        help="mqtt://host:port or mqtts://host:port. Repeat it for each node of a cluster.",
    ),
    click.option("--name", default="all", show_default=True, help="The pool's name in its topics."),
    click.option("--username", help="For the broker."),
    click.option("--password-file", metavar="FILE", help="Holds the password."),
    click.option(
        "--ca-file", metavar="FILE", help="The broker's authority.  [default: the system's]"
    ),
    click.option("--cert-file", metavar="FILE", help="A client certificate."),
    click.option("--key-file", metavar="FILE", help="Its key."),
)


def broker_options(command: Callable[..., Any]) -> Callable[..., Any]:
    for option in reversed(_BROKER_OPTIONS):
        command = option(command)
    return command


def zone_or_local(name: str | None) -> tzinfo:
    """Return the named zone, or else this machine's, with its changes of the clocks if known."""
    if name:
        return find_zone(name)
    with suppress(OSError, ValueError, KeyError):
        if variable := os.environ.get("TZ"):
            return ZoneInfo(variable.removeprefix(":"))
        with Path("/etc/localtime").open("rb") as file:
            return ZoneInfo.from_file(file)
    return datetime.now(UTC).astimezone().tzinfo or UTC
