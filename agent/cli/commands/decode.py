"""`flexcast decode` prints the telegrams in a meter's captured bytes."""

from pathlib import Path

import click

from agent.cli.common import FILE, json_option, print_json
from agent.cli.device_options import key_option
from agent.common.errors import UserError
from agent.common.terminal import say
from agent.common.units import with_unit
from drivers.device import Keys
from drivers.meters.parsers import AnyParser, parse_capture
from drivers.meters.telegram import LOCKED

LARGEST_CAPTURE_BYTES = 64 << 20
PIECE_BYTES = 4096


@click.command("decode")
@click.argument("capture", type=FILE)
@key_option
@json_option
def command(capture: Path, keys: Keys | None, as_json: bool) -> None:
    """Decode a utility meter's captured bytes, in any protocol.

    CAPTURE holds them as they came, or in hexadecimal; - is standard input.
    """
    data, parser = parse_capture(_load(capture)), AnyParser(keys)
    count, last = 0, None
    for start in range(0, len(data), PIECE_BYTES):
        for last in parser.feed(data[start : start + PIECE_BYTES]):
            count += 1
            if as_json:
                print_json({"protocol": last.protocol} | last.values)
            else:
                shown = (f"{name} {with_unit(name, v)}" for name, v in last.values.items())
                click.echo(f"{last.protocol}  {', '.join(shown)}")
    if last is None:
        raise parser.fault or UserError(
            f"{capture} holds no valid telegram ({len(data)} bytes, {parser.damaged} damaged)",
            "capture at least 20 s, with the port raw and at the meter's baud rate",
        )
    say(f"{last.protocol}: {count} valid, {parser.damaged} damaged")
    if last.locked:
        say(f"flexcast: {'; '.join(LOCKED)}")


def _load(path: Path) -> bytes:
    if path.is_char_device():
        raise UserError(f"{path} is a port, not a capture", f"use flexcast scan --serial {path}")
    try:
        with click.open_file(path, "rb") as file:
            data: bytes = file.read(LARGEST_CAPTURE_BYTES + 1)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}", "check the path") from None
    if len(data) > LARGEST_CAPTURE_BYTES:
        raise UserError(f"{path} is larger than 64 MiB", "decode a part of it")
    return data
