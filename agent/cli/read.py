import os
from contextlib import closing
from pathlib import Path

import click
import msgspec

from agent.cli.common import DEFAULT_CONFIG, config_option, json_option, print_json
from agent.cli.units import split_unit
from agent.config.devices import DeviceSettings, build_device
from agent.config.file import read_config
from agent.live.control import ReadReply, ReadRequest, ask
from drivers.device import Values
from drivers.errors import DeviceFault
from drivers.modbus.bus import Bus
from drivers.poller import ERRAND_TIMEOUT_S
from drivers.settings import convert


@click.command("read")
@click.option("--profile", required=True, help="A shipped profile's name, or your own file.")
@click.option("--host", help="Modbus TCP host.")
@click.option("--port", type=int, help="Modbus TCP port.  [default: 502]")
@click.option("--serial", help="Modbus RTU port, such as /dev/ttyUSB0.")
@click.option("--unit", type=int, help="Unit id.  [default: the profile's]")
@click.option("--baud", type=int, help="[default: the profile's]")
@click.option("--parity", type=click.Choice(["N", "E", "O"]), help="[default: the profile's]")
@click.option("--stop-bits", type=int, help="[default: the profile's]")
@click.option(
    "--timeout", "timeout_s", type=float, help="Seconds to wait for a reply.  [default: 1]"
)
@config_option
@json_option
def command(config_path: Path, as_json: bool, **options: str | int | float | None) -> None:
    """Read a device once.

    If the site's agent is running and holds the same port or host, it does the reading.
    """
    given = {key: value for key, value in options.items() if value is not None}
    device = build_device("", convert(given, DeviceSettings, ""), Path.cwd())
    values = _through_agent(config_path, ReadRequest(given, str(Path.cwd())))
    if values is None:
        with closing(Bus(device.link)) as bus:
            values = bus.read(device)
    if as_json:
        print_json(values)
        return
    width = max(map(len, values))
    for name, value in values.items():
        shown = "no value" if value is None else f"{value:.10g} {split_unit(name)[1]}"
        click.echo(f"{name:{width}}  {shown}".rstrip())


def _through_agent(config_path: Path, request: ReadRequest) -> Values | None:
    # Commissioning starts before there is any configuration.
    if config_path == DEFAULT_CONFIG and not os.access(config_path, os.R_OK):
        return None
    answer = ask(read_config(config_path).data_dir, request, ERRAND_TIMEOUT_S + 5)
    reply = msgspec.json.decode(answer, type=ReadReply) if answer else ReadReply()
    if reply.fault:
        raise DeviceFault(*reply.fault)
    return reply.values
