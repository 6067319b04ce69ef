"""`flexcast read` reads one device once."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from agent.cli.common import config_option, json_option, print_json
from agent.cli.device_options import agent_folder, key_option
from agent.common.errors import DeviceError
from agent.common.terminal import say
from agent.common.units import with_unit
from agent.gateway.config.devices import DeviceSettings, build_device
from agent.gateway.control.channel import ReadRequest
from agent.gateway.tools.check import read_through_agent
from drivers.device import Keys, Raw
from drivers.onewire import NO_PROBE, attached_probes
from drivers.profile import load_profile
from drivers.reader import read_device
from drivers.settings import convert


@click.command("read")
@click.option("--profile", required=True, help="A shipped profile's name, or your own file.")
@click.option("--host", help="A Modbus device's or gateway's name or address.")
@click.option("--port", type=int, help="[default: the profile's, mostly 502]")
@click.option("--framing", type=click.Choice(["tcp", "rtu"]), help="rtu for a plain gateway.")
@click.option("--serial", help="A serial port, such as /dev/ttyUSB0.")
@click.option("--unit", type=int, help="Unit id.  [default: the profile's]")
@click.option("--baud", type=int, help="[default: the profile's]")
@click.option("--parity", type=click.Choice(["N", "E", "O"]), help="[default: the profile's]")
@click.option("--stop-bits", type=int, help="[default: the profile's]")
@click.option("--word-order", type=click.Choice(["high-first", "low-first"]))
@click.option(
    "--timeout", "timeout_s", type=float, help="Seconds to wait.  [default: 1; for a meter 12]"
)
@key_option
@click.option("--raw", "shows_raw", is_flag=True, help="Also show the registers' words.")
@config_option
@json_option
def command(
    config_path: Path, as_json: bool, shows_raw: bool, keys: Keys | None, **options: Any
) -> None:
    """Read a device once.

    If the site's agent is running and holds the same port or host, it does the reading.
    """
    given = {key: value for key, value in options.items() if value is not None}
    probes = []
    if load_profile(given["profile"]).protocol == "1-wire":
        given["probes"] = probes = attached_probes()
        if not probes:
            raise DeviceError("no 1-Wire probe is attached", NO_PROBE)
    device = build_device("", convert(given, DeviceSettings, ""), Path.cwd())
    data_dir, request = agent_folder(config_path), ReadRequest(given, str(Path.cwd()))
    reading = read_through_agent(data_dir, request) if data_dir else None
    reading = reading or read_device(replace(device, keys=keys))
    if probes:
        reading.values = dict(zip(probes, reading.values.values(), strict=True))
    if reading.note:
        say(f"flexcast: {'; '.join(reading.note)}")
    raw = reading.raw if shows_raw else {}
    if as_json:
        print_json({"values": reading.values, "raw": raw} if shows_raw else reading.values)
        return
    shown = {
        name: with_unit("probe_c" if probes else name, v) for name, v in reading.values.items()
    }
    names = shown | raw
    name_width = max(map(len, names), default=0)
    value_width = max(map(len, shown.values()), default=0)
    for name in names:
        words = _words(raw[name]) if name in raw else ""
        click.echo(f"{name:{name_width}}  {shown.get(name, ''):{value_width}}  {words}".rstrip())


def _words(raw: Raw) -> str:
    return f"{raw.table} {raw.address}: {' '.join(f'0x{word:04X}' for word in raw.words)}"
