"""`flexcast read` reads one device once, or a recording in its place."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from agent.cli.common import FILE, config_option, json_option, print_json
from agent.cli.device_options import agent_folder, key_option
from agent.common.errors import DeviceError, UserError
from agent.common.terminal import say
from agent.common.units import with_unit
from agent.gateway.config.devices import DeviceSettings, build_device
from agent.gateway.config.file import read_config
from agent.gateway.config.setup import load_setup
from agent.gateway.control.channel import ReadRequest, read_through_agent
from agent.gateway.tools.check import READ_TIMEOUT_S
from agent.gateway.tools.record import read_configured, record_configured
from drivers.device import Keys, Raw, Reading
from drivers.onewire import NO_PROBE, attached_probes
from drivers.profile import load_profile
from drivers.reader import read_device
from drivers.recording import differences, format_recording, load_recording, play
from drivers.settings import convert, prefix_errors


@click.command("read")
@click.option("--device", "name", metavar="NAME", help="A device of the site's configuration.")
@click.option("--profile", help="A shipped profile's name, or your own file.")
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
@click.option("--record", type=FILE, metavar="FILE", help="Save the replies to this new file.")
@click.option("--playback", type=FILE, metavar="FILE", help="Read a recording, not a device.")
@config_option
@json_option
def command(
    config_path: Path,
    as_json: bool,
    shows_raw: bool,
    record: Path | None,
    playback: Path | None,
    **options: Any,
) -> None:
    """Read a device once.

    If the site's agent is running and holds the same port or host, it does the reading.
    """
    given = {key: value for key, value in options.items() if value is not None}
    probes: list[str] = []
    if playback:
        if record or given.keys() - {"profile", "word_order"}:
            raise click.UsageError(
                "Of a device's options, --playback takes --profile and --word-order"
            )
        reading = _play(playback, given)
    elif name := given.pop("name", None):
        if given:
            raise click.UsageError("--device takes all its settings from the configuration")
        config = read_config(config_path)
        setup = load_setup(config)
        reading = read_configured(config, setup, name)
        if record:
            _save(record, record_configured(config, setup, name, reading))
    elif "profile" in given:
        if load_profile(given["profile"]).protocol == "1-wire":
            given["probes"] = probes = attached_probes()
            if not probes:
                raise DeviceError("no 1-Wire probe is attached", NO_PROBE)
        reading = _read(config_path, given.pop("keys", None), given, record)
    else:
        raise click.UsageError("Missing option '--profile', '--device' or '--playback'")
    _show(reading, probes, as_json=as_json, shows_raw=shows_raw)


def _read(
    config_path: Path, keys: Keys | None, settings: dict[str, Any], record: Path | None
) -> Reading:
    device = build_device("", convert(settings, DeviceSettings, ""), Path.cwd())
    data_dir, request = agent_folder(config_path), ReadRequest(settings, str(Path.cwd()))
    reading = read_through_agent(data_dir, request, READ_TIMEOUT_S) if data_dir else None
    reading = reading or read_device(replace(device, keys=keys))
    if record:
        _save(record, format_recording(device, reading, settings, Path.cwd(), {}))
    return reading


def _save(path: Path, recording: str) -> None:
    try:
        with path.open("x", encoding="utf-8") as file:  # An older one may hold corrected values.
            file.write(recording)
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}", "name a new file") from None


def _play(path: Path, given: dict[str, Any]) -> Reading:
    recording = load_recording(path)
    recording = replace(recording, word_order=given.get("word_order", recording.word_order))
    profile = load_profile(given["profile"]) if "profile" in given else None
    with prefix_errors(path):
        reading = play(recording, profile)
    for difference in differences(recording, reading):
        say(f"flexcast: {difference}")
    return reading


def _show(reading: Reading, probes: list[str], *, as_json: bool, shows_raw: bool) -> None:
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
