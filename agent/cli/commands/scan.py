"""`flexcast scan` finds devices and prints their configuration."""

import re
import sys
from pathlib import Path

import click
import msgspec

from agent.cli.common import config_option, json_option, print_json
from agent.cli.device_options import agent_folder, key_option
from agent.common.errors import DeviceError
from agent.common.terminal import printable, say
from agent.common.units import with_unit
from agent.gateway.config.devices import DeviceSettings
from agent.gateway.control.channel import StatusRequest, ask
from agent.gateway.tools.snippet import device_settings, format_config, notes
from drivers.device import Keys, TcpLink
from drivers.scan import LG_UNIT, PORTS, Scanner, ScanResult
from drivers.settings import convert

SERIAL_TIMEOUT_S, TCP_TIMEOUT_S = 0.2, 0.5
ANSWER_TIMEOUT_S = 3.0


def _units(_context: click.Context, _option: click.Parameter, text: str | None) -> list[int] | None:
    if text is None:
        return None
    units: list[int] = []
    for part in text.split(","):
        found = re.fullmatch(r" ?(\d{1,3})(?:-(\d{1,3}))?", part)
        if not found or not 1 <= int(found[1]) <= int(found[2] or found[1]) <= 255:
            raise click.BadParameter(f"{text!r} is not a list of units such as 1-10,247")
        first, last = int(found[1]), int(found[2] or found[1])
        units += (n for n in range(first, last + 1) if n != LG_UNIT or n in (first, last))
        if first < LG_UNIT < last and str(LG_UNIT) not in text.replace(" ", "").split(","):
            say(
                f"Unit {LG_UNIT} is left out, since polling can halt an LG Therma V. "
                f"If there is none, add it: --units {text},{LG_UNIT}"
            )
    return list(dict.fromkeys(units))


@click.command("scan")
@click.option("--host", help="A Modbus device's or gateway's name or address.")
@click.option("--port", type=int, help="[default: 502 and 1502]")
@click.option("--serial", help="A serial port, such as /dev/ttyUSB0.")
@click.option("--units", callback=_units, help="Such as 1-247.  [default: the usual ones]")
@click.option(
    "--timeout",
    "timeout_s",
    type=click.FloatRange(0.02, 10),
    help="Seconds to wait for each reply.  [default: 0.5; on a serial port 0.2]",
)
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
    progress = _Progress()
    sweep = Scanner(
        units, timeout_s or (TCP_TIMEOUT_S if host else SERIAL_TIMEOUT_S), progress.show
    )
    try:
        if host:
            ports = [port] if port else PORTS
            _refuse_if_held(config_path, [TcpLink(host, each) for each in ports])
            finds = sweep.host(host, port)
        elif serial:
            finds = sweep.serial(serial, keys)
        else:
            raise click.UsageError("Give --host or --serial", click.get_current_context())
    finally:
        progress.clear()
    text = format_config(finds, has_key=keys is not None)
    if as_json:
        print_json({"devices": [_described(find) for find in finds], "configuration": text})
    elif finds:
        for match in filter(None, (find.match for find in finds)):
            shown = (f"{n} {with_unit(n, v)}" for n, v in match.values.items() if v is not None)
            say(f"Found {match.profile.name}: {', '.join(shown) or 'no values yet'}")
        click.echo(text)
    if not finds:
        raise DeviceError(
            f"nothing answers at {host or serial}",
            "check the wiring and what must be enabled, or try --units 1-247 or a longer --timeout",
        )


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


def _refuse_if_held(config_path: Path, links: list[TcpLink]) -> None:
    """Refuse to scan a host that the running agent reads. A serial port has its own lock."""
    data_dir = agent_folder(config_path)
    answer = data_dir and ask(data_dir, StatusRequest(), ANSWER_TIMEOUT_S)
    for device in msgspec.json.decode(answer)["devices"].values() if answer else ():
        for link in links:
            if device["address"].lower().startswith(f"{link.identity} "):
                raise DeviceError(f"the running agent holds {link}", "stop it for the scan")


class _Progress:
    """Shows progress as one changing line on a terminal, or else as a line for each setting."""

    def __init__(self) -> None:
        self._is_live = sys.stderr.isatty()
        self._stage = ""

    def show(self, text: str) -> None:
        stage = re.sub(r"trying unit \d+$", "trying units", text)
        if self._is_live:
            click.echo(f"\r\x1b[K{printable(text)[-79:]}", err=True, nl=False)
        elif stage != self._stage:
            say(stage)
        self._stage = stage

    def clear(self) -> None:
        if self._is_live:
            click.echo("\r\x1b[K", err=True, nl=False)
