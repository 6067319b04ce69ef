"""Writes a site's tables as TOML, with comments that explain them."""

import textwrap

from agent.common.terminal import printable
from agent.gateway.tools.proposal import FROM_METER, POWER, Table, toml_value

WIDTH = 100
OPENING = """\
# This site's configuration, written by flexcast init. docs/configuration.md lists every key.
# After a change, run flexcast check, and restart the agent.
"""
# A question at the prompt and a comment in the file use the same words.
MEANINGS = {
    "id": "the site's name in MQTT topics",
    "timezone": "the household's time zone",
    "holidays": "the country or region whose holidays count",
    "data_dir": "where the agent keeps its history",
    "url": "the MQTT broker's address",
    "volume_l": "the tank's volume in litres",
    "heater_kw": "the heater's electric power in kW",
    "setpoint_c": "where its thermostat switches off, in °C",
    "sensor_heights": "each probe's height, from 0 (bottom) to 1 (top)",
    "cop": "kWh of heat for each kWh of electricity",
    "capacity_kwh": "the battery's usable capacity in kWh",
    "max_kw": "its highest electric power in kW",
    "max_c": "how hot an offer may make the tank; else setpoint_c",
    "comfort_c": "the coolest water that nobody notices",
    "follows_signal": "once a relay follows the agent's signal",
    "peak_kw": "the array's peak power in kW",
    "home_assistant": "announces the site's sensors to Home Assistant",
    POWER: "the meter that measures its power",
}
# These keys are often wanted later, so they stand in the file as comments.
EXAMPLES: dict[str, dict[str, object]] = {
    "site": {"holidays": "AT-4"},
    "mqtt": {"home_assistant": True},
    "boiler": {"max_c": 75, "comfort_c": 40, "follows_signal": True},
    "heat_pump": {"max_kw": 3, "follows_signal": True},
    "battery": {"follows_signal": True},
    "ev": {"follows_signal": True},
    "pv": {"peak_kw": 5},
}


def format_tables(tables: list[Table]) -> str:
    return "".join("\n" + "".join(f"{line}\n" for line in _lines(table)) for table in tables)


def _lines(table: Table) -> list[str]:
    lines = [
        f"# {line}" for each in table.comments for line in textwrap.wrap(printable(each), WIDTH - 2)
    ]
    lines += [f"[{table.path}]", *(_setting(*each) for each in table.values.items())]
    examples = EXAMPLES.get(str(table.values.get("kind", table.path)), {})
    lines += [f"# {_setting(k, v)}" for k, v in examples.items() if k not in table.values]
    if table.wants_meter and POWER not in table.values:
        lines.append(f"# {FROM_METER}  # {MEANINGS[POWER]}")
    return lines


def _setting(key: str, value: object) -> str:
    return f"{key} = {toml_value(value)}" + (f"  # {MEANINGS[key]}" if key in MEANINGS else "")
