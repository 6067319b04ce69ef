"""Asks on a terminal for what `init` has been told neither by a flag nor by a device."""

import re
import socket
from collections.abc import Callable
from functools import partial
from pathlib import Path

import click
from msgspec import structs

from agent.common.errors import ConfigError, UserError
from agent.common.terminal import printable, say
from agent.gateway.config.file import SiteSettings
from agent.gateway.config.place import find_zone
from agent.gateway.tools.init.draft import Draft
from agent.gateway.tools.init.files import system_zone
from agent.gateway.tools.init.text import MEANINGS
from agent.gateway.tools.init.values import parse_value, settings_type
from agent.gateway.tools.proposal import POWER, STABLE_NAMES, Table
from drivers.meters.parsers import parse_keys
from drivers.settings import convert, match_case, suggest

NONE, HEIGHTS = "none", "sensor_heights"


def ask(
    question: str,
    take: Callable[[str], object],
    default: str | None = None,
    *,
    hidden: bool = False,
) -> str:
    """Ask until `take` accepts the answer. With an empty default, there may be no answer."""
    while True:
        answer: str = click.prompt(
            printable(question), default, hide_input=hidden, show_default=bool(default)
        )
        try:
            if answer := answer if hidden else answer.strip() or default or "":
                take(answer)
            if answer or default is not None:
                return answer
        except UserError as fault:
            say(f"  {fault}")


def _question(key: str) -> str:
    return f"{MEANINGS[key][0].upper()}{MEANINGS[key][1:]} ({key})"


def set_id(draft: Draft, text: str) -> None:
    SiteSettings(text, "UTC")
    draft.set("site", "id", text)


def set_zone(draft: Draft, text: str) -> None:
    draft.set("site", "timezone", find_zone(text.strip()).key)


def ask_site(draft: Draft, site: Table) -> None:
    """Ask for the name and the zone. Whoever left out the name is asked for the broker too."""
    missing = site.missing
    if "id" in missing:
        host_name = re.sub(r"[^A-Za-z0-9_-]", "-", socket.gethostname().partition(".")[0])
        # A fleet whose sites all kept the image's host name would share one set of topics.
        is_own = host_name not in ("raspberrypi", "localhost", "debian", "ubuntu", "")
        ask(_question("id"), partial(set_id, draft), host_name if is_own else None)
    if "timezone" in missing:
        ask(_question("timezone"), partial(set_zone, draft), system_zone())
    if "id" in missing and not draft.find("mqtt"):
        ask("The MQTT broker, as mqtt://host:port (Enter for none)", draft.set_broker, "")
        if (mqtt := draft.find("mqtt")) and "username" not in mqtt.values:
            ask("Its user name (Enter for none)", partial(draft.set, "mqtt", "username"), "")
        if mqtt and "username" in mqtt.values and "password_file" not in mqtt.values:
            take = partial(draft.set_secret, mqtt, "password_file")
            ask("Its password (not shown)", take, "", hidden=True)


def ask_places(scan: Callable[[str], object], *, has_one: bool) -> None:
    """Ask for hosts and serial ports, and scan each at once, so that a mistake can be mended."""
    ports = sorted(STABLE_NAMES.glob("*")) or sorted(Path("/dev").glob("tty[UA][SC][BM]*"))
    if ports:
        say("This gateway has these serial adapters:")
    for port in ports:
        say(f"  {port}")
    if not has_one:
        ask("A device's host[:port] or serial port", scan)
    while ask("Another host or serial port (Enter if that is all)", scan, ""):
        pass


def ask_tables(draft: Draft) -> None:
    for table in draft.group("devices"):
        if table.missing:
            question = f"The key of {table.name}, from the grid operator (not shown)"
            ask(question, partial(_set_keys, draft, table), hidden=True)
    for table in draft.group("assets"):
        if table.missing:
            _ask_asset(draft, table)


def _set_keys(draft: Draft, device: Table, text: str) -> None:
    draft.set_keys(device, parse_keys(text))


def _ask_asset(draft: Draft, table: Table) -> None:
    name, meters = table.name, draft.meters()
    if POWER in table.missing and not meters:
        say(f"Leaving {name} out: its device gives no usable power, and no meter was found for it.")
        draft.leave_out(name)
        return
    say(f"No device tells the following of {name}. To leave it out, answer {NONE}.")
    keys = sorted(table.missing, key=lambda key: key != POWER)
    keys += [HEIGHTS] * isinstance(table.values.get(HEIGHTS), list)

    def take(key: str, text: str) -> None:
        if text.lower() == NONE:
            draft.leave_out(name)
            return
        proposed, heights = table.values.get(key), key == HEIGHTS and parse_value(table, key, text)
        if (
            isinstance(proposed, list | tuple)
            and isinstance(heights, tuple)
            and len(heights) != len(proposed)
        ):
            cause = f"the number of probes is {len(proposed)}"
            raise ConfigError(cause, "give a height for each, from the bottom up")
        draft.set(name, key, _choose(text, meters) if key == POWER else text)

    kind = settings_type(table)
    usual = {each.name: each.default for each in structs.fields(kind) if not each.required}
    while True:
        for key in keys:
            known = table.values.get(key, usual.get(key))
            default = ", ".join(map(str, known)) if isinstance(known, list | tuple) else known
            choices = f": {' or '.join(meters)}" * (key == POWER)
            question = f"  {_question(key)}{choices}"
            ask(question, partial(take, key), None if default is None else str(default))
            if not draft.find(name):
                return
        try:
            convert({key: each for key, each in table.values.items() if "." not in key}, kind, "")
            return
        except ConfigError as fault:  # Two settings contradict each other.
            say(f"  {fault}")
            keys = [key for key in MEANINGS if key in fault.cause.split()] or keys


def ask_grid(choices: list[str]) -> str | None:
    question = f"The device at the grid connection: {', '.join(choices)} or {NONE}"
    answer = ask(question, partial(_choose, choices=[*choices, NONE]), choices[0])
    return None if answer.lower() == NONE else _choose(answer, choices)


def _choose(text: str, choices: list[str]) -> str:
    if (name := match_case(text.partition(".")[0], choices)) not in choices:
        raise ConfigError(f"{text} is not one of them", suggest(text, choices))
    return name
