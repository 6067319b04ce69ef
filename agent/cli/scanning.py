"""Scans a host or a serial port with progress on the terminal, for `scan` and `init`."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import click
import msgspec

from agent.common.errors import DeviceError
from agent.common.terminal import printable, say
from agent.gateway.control.channel import StatusRequest, ask
from drivers.device import Keys, TcpLink
from drivers.scan import LG_UNIT, PORTS, Scanner, ScanResult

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


units_option = click.option(
    "--units", callback=_units, help="Such as 1-247.  [default: the usual ones]"
)
timeout_option = click.option(
    "--timeout",
    "timeout_s",
    type=click.FloatRange(0.02, 10),
    help="Seconds to wait for each reply.  [default: 0.5; on a serial port 0.2]",
)


class HeldByAgent(DeviceError):
    def __init__(self, link: object) -> None:
        super().__init__(f"the running agent holds {link}", "stop it for the scan")


def nothing_answers(place: str) -> DeviceError:
    return DeviceError(
        f"nothing answers at {place}",
        "check the wiring and what must be enabled, or try --units 1-247 or a longer --timeout",
    )


@dataclass(frozen=True)
class Search:
    """Scans wherever the agent that runs on `data_dir` does not read."""

    data_dir: Path | None
    units: list[int] | None
    timeout_s: float | None
    keys: Keys | None

    def host(self, host: str, port: int | None) -> list[ScanResult]:
        for address in self._held():
            for link in (TcpLink(host, each) for each in ([port] if port else PORTS)):
                if address.lower().startswith(f"{link.identity} "):
                    raise HeldByAgent(link)
        with self._scanner(TCP_TIMEOUT_S) as scanner:
            return scanner.host(host, port)

    def serial(self, path: str) -> list[ScanResult]:
        ports = (Path(address.partition(" unit ")[0]).resolve() for address in self._held())
        if Path(path).resolve() in ports:
            raise HeldByAgent(path)
        with self._scanner(SERIAL_TIMEOUT_S) as scanner:
            return scanner.serial(path, self.keys)

    def _held(self) -> list[str]:
        answer = self.data_dir and ask(self.data_dir, StatusRequest(), ANSWER_TIMEOUT_S)
        devices = msgspec.json.decode(answer)["devices"] if answer else {}
        return [device["address"] for device in devices.values()]

    @contextmanager
    def _scanner(self, usual_timeout_s: float) -> Iterator[Scanner]:
        progress = _Progress()
        try:
            yield Scanner(self.units, self.timeout_s or usual_timeout_s, progress.show)
        finally:
            progress.clear()


class _Progress:
    """Shows progress as one changing line on a terminal, or else as a line for each setting."""

    def __init__(self) -> None:
        self._is_live = sys.stderr.isatty()
        self._stage = ""

    def show(self, text: str) -> None:
        stage = re.sub(r"(trying|recognising) unit \d+$", "trying units", text)
        if self._is_live:
            click.echo(f"\r\x1b[K{printable(text)[-79:]}", err=True, nl=False)
        elif stage != self._stage:
            say(stage)
        self._stage = stage

    def clear(self) -> None:
        if self._is_live:
            click.echo("\r\x1b[K", err=True, nl=False)
