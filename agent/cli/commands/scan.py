"""`flexcast scan` finds devices and prints their configuration."""

from pathlib import Path

import click

from agent.cli.common import config_option, json_option, print_json
from agent.cli.device_options import agent_folder, key_option
from agent.cli.scanning import Search, nothing_answers, timeout_option, units_option
from agent.common.terminal import say
from agent.common.units import list_values
from agent.gateway.config.devices import DeviceSettings
from agent.gateway.tools.proposal import device_settings, format_config, notes
from drivers.device import Keys
from drivers.scan import ScanResult
from drivers.settings import convert


@click.command("scan")
@click.option("--host", help="A Modbus device's or gateway's name or address.")
@click.option("--port", type=int, help="[default: 502 and 1502]")
@click.option("--serial", help="A serial port, such as /dev/ttyUSB0.")
@units_option
@timeout_option
@key_option
@config_option
@json_option
def command(
    host: str | None,
    port: int | None,
    serial: str | None,
    units: list[int] | None,
    timeout_s: float | None,
    keys: Keys | None,
    config_path: Path,
    as_json: bool,
) -> None:
    """Find devices at a host or port, and print their configuration."""
    convert({"profile": "any", "host": host, "port": port, "serial": serial}, DeviceSettings, "")
    if not (host or serial):
        raise click.UsageError("Give --host or --serial", click.get_current_context())
    search = Search(agent_folder(config_path), units, timeout_s, keys)
    finds = search.host(host, port) if host else search.serial(serial or "")
    text = format_config(finds, has_key=keys is not None)
    if as_json:
        print_json({"devices": [_described(find) for find in finds], "configuration": text})
    elif finds:
        for match in filter(None, (find.match for find in finds)):
            say(f"Found {match.profile.name}: {list_values(match.values) or 'no values yet'}")
        click.echo(text)
    if not finds:
        raise nothing_answers(host or serial or "")


def _described(find: ScanResult) -> dict[str, object]:
    match = find.match
    return {
        "profile": None,
        **device_settings(find),
        "certain": bool(match and match.is_certain),
        "alike": match.alike if match else [],
        "values": match.values if match else {},
        "note": " ".join(notes(find)).removesuffix(".") or None,
    }
