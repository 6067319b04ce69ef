"""Reads a utility meter's serial port: finds the line settings, and collects the telegrams."""

import logging
import re
import select
import termios
import time
from collections import deque
from dataclasses import dataclass, replace

import serial

from drivers.device import Device, Reading, SerialLink
from drivers.errors import DeviceError
from drivers.meters.parsers import parser_for
from drivers.meters.telegram import EXPORT_POWER, LOCKED, LONGEST_TELEGRAM_BYTES, Parser, Telegram
from drivers.meters.text import EVEN_PARITY, SEVEN_BITS
from drivers.ports import open_serial, other_reader_advice
from drivers.profile import Parity

GATHER_S = 0.25  # Waking for every few bytes would cost more than decoding them.
QUIET_S = 0.25  # A pause this long ends a burst of telegrams.
LONGEST_BURST_S = 3.0
STALE_AFTER_S = 2.0
MISSES_BEFORE_SEARCH = 3
SUMMARY_EVERY_S = 900.0

SIGN_ON = b"/?!\r\n"
IDENTIFICATION = re.compile(rb"/[A-Za-z]{3}(.)[ -~]*\r\n")
ANSWER_S = 2.2  # the standard's 1.5 s, and the request's own time at 300 baud
REACTION_S = 0.25
LONGEST_READOUT_S = 600.0
MODE_B, MODE_C = b" ABCDEF", b"0123456"  # Each letter or digit doubles the speed, from 300 baud.

log = logging.getLogger("flexcast")


@dataclass(frozen=True)
class Line:
    baud: int
    parity: Parity = "N"
    asks: bool = False  # The meter sends only on request (IEC 62056-21 modes A to C).


LINES = {
    "sml": [Line(9600)],
    "dsmr": [Line(115_200), Line(9600)],
    "iec62056": [Line(300, asks=True), Line(9600), Line(2400), Line(9600, asks=True)],
    "dlms": [Line(2400, "E"), Line(2400), Line(9600), Line(115_200)],
}


def lines_for(protocol: str, baud: int | None, parity: Parity | None) -> list[Line]:
    """Return the line settings to try. The text parser checks parity itself, so it needs none."""
    if protocol in ("dsmr", "iec62056"):
        parity = None
    lines = [Line(baud or x.baud, parity or x.parity, x.asks) for x in LINES[protocol]]
    return list(dict.fromkeys(lines))


class MeterPort:
    """Listens on one line setting at a time."""

    def __init__(self, link: SerialLink) -> None:
        self.heard = 0  # how many bytes the last call of `listen` received
        self._link = link
        self._port: serial.Serial | None = None
        self._line: Line | None = None
        self._idle_since_s = 0.0

    def open(self, line: Line) -> serial.Serial:
        if self._port and self._line and self._line.parity != line.parity:
            self.close()
        if self._port is None:
            self._port = open_serial(replace(self._link, baud=line.baud, parity=line.parity), 0)
            self._idle_since_s = time.monotonic()
        self._line = line
        return self._port

    def close(self) -> None:
        port, self._port = self._port, None
        if port:
            port.close()

    def listen(self, line: Line, parser: Parser, wait_s: float) -> list[Telegram]:
        """Return the next burst of telegrams, or an empty list if none comes in time."""
        port, self.heard = self.open(line), 0
        try:
            if port.baudrate != line.baud:
                port.baudrate = line.baud
            if time.monotonic() - self._idle_since_s > STALE_AFTER_S:
                port.reset_input_buffer()
            if line.asks:
                return self._request_readout(port, parser)
            return self._collect(port, parser, wait_s, wait_s)
        except (OSError, ValueError, termios.error):
            self.close()
            raise DeviceError(
                f"the connection to {self._link} broke", "check the adapter and its cable"
            ) from None
        finally:
            self._idle_since_s = time.monotonic()

    def _receive(self, port: serial.Serial, wait_s: float, gather_s: float = 0.0) -> bytes:
        if not select.select([port], [], [], max(0.0, wait_s))[0]:
            return b""
        time.sleep(gather_s)
        data = port.read(LONGEST_TELEGRAM_BYTES)
        self.heard += len(data)
        return data

    def _collect(
        self, port: serial.Serial, parser: Parser, silence_s: float, longest_s: float
    ) -> list[Telegram]:
        telegrams: deque[Telegram] = deque(maxlen=8)
        deadline, known_fault = time.monotonic() + longest_s, parser.fault
        while (left_s := deadline - time.monotonic()) > 0:
            data = self._receive(port, min(left_s, QUIET_S if telegrams else silence_s), GATHER_S)
            if found := parser.feed(data):
                deadline = deadline if telegrams else time.monotonic() + LONGEST_BURST_S
                telegrams += found
            if not data or (parser.fault not in (None, known_fault) and not telegrams):
                break
        return list(telegrams)

    def _request_readout(self, port: serial.Serial, parser: Parser) -> list[Telegram]:
        """Ask an IEC 62056-21 meter for its readout. The programming mode is never selected."""
        port.write(SIGN_ON.translate(EVEN_PARITY))
        heard, deadline = b"", time.monotonic() + 2 * ANSWER_S
        while not (found := IDENTIFICATION.search(heard.translate(SEVEN_BITS))):
            if time.monotonic() > deadline or not (data := self._receive(port, ANSWER_S)):
                self.heard = 0  # An echo of the request is no sign of a meter.
                return []
            heard = heard[-256:] + data
        speed = found[1]
        if speed in MODE_B[1:]:
            port.baudrate = 300 << MODE_B.index(speed)
        elif speed in MODE_C and found.end() == len(heard):
            unasked = self._receive(port, REACTION_S)
            heard += unasked
            if not unasked:
                acknowledgement = b"\x060%b0\r\n" % speed
                port.write(acknowledgement.translate(EVEN_PARITY))
                # USB adapters report their buffer empty before the last bit has left.
                time.sleep(10 * len(acknowledgement) / port.baudrate + 0.02)
                port.baudrate = 300 << MODE_C.index(speed)
        return parser.feed(heard) or self._collect(port, parser, ANSWER_S, LONGEST_READOUT_S)


class Meter:
    """Reads one meter, and searches for other line settings while it gives no telegram."""

    def __init__(self, device: Device) -> None:
        assert isinstance(device.link, SerialLink)
        self._device = device
        self._port = MeterPort(device.link)
        self._lines = deque(lines_for(device.profile.protocol, *device.given_line))
        self._parser = parser_for(device.profile.protocol, device.keys)
        self._misses = MISSES_BEFORE_SEARCH
        self._sent: set[str] = set()
        self._sends_export = False
        self._last_summary = (time.monotonic(), 0)

    def open(self, timeout_s: float) -> None:
        self._port.open(self._lines[0])

    def close(self) -> None:
        self._port.close()

    def read(self, device: Device) -> Reading:
        try:
            return self.combine(self._await_telegrams(device.timeout_s))
        finally:
            self._log_damaged_frames()

    def combine(self, telegrams: list[Telegram]) -> Reading:
        """Return the reading that a burst of telegrams gives."""
        points = self._device.profile.points
        # Nordic meters send their counters once an hour. In between, these are not missing.
        reading = Reading({name: None for name in points if name not in self._sent})
        for number, telegram in enumerate(telegrams, 1):
            reading.replies[str(number)] = telegram.data
            values = {name: value for name, value in telegram.values.items() if value is not None}
            if EXPORT_POWER in telegram.registers:
                self._sends_export = True
            elif self._sends_export and values.get("power_kw") == 0:
                del values["power_kw"]  # Their short list omits export, so 0 may be false.
            self._sent.update(values)
            reading.values.update(values)
            reading.note = LOCKED if telegram.locked else None
        return reading

    def _await_telegrams(self, wait_s: float) -> list[Telegram]:
        self._misses += 1
        searching, heard = self._misses > MISSES_BEFORE_SEARCH, 0
        for _ in range(len(self._lines) if searching else 1):
            line = self._lines[0]
            if telegrams := self._port.listen(line, self._parser, wait_s):
                self._misses = 0
                return telegrams
            if self._parser.fault and self._port.heard:
                raise DeviceError(self._parser.fault.cause, self._parser.fault.remedy)
            heard += self._port.heard
            self._lines.rotate(-searching)
            # A sending meter gives at least noise at any speed, so silence ends the search.
            if not (heard or line.asks or any(each.asks for each in self._lines)):
                break
        link, profile = self._device.link, self._device.profile.name
        if heard:
            raise DeviceError(
                f"{link} gives bytes, but no valid {profile} telegram",
                f"check the head's position or the cable; flexcast scan --serial {link} "
                f"finds the protocol, and {other_reader_advice(link)}",
            )
        raise DeviceError(
            f"the meter at {link} is silent",
            "check the reading head or cable, and that the operator has switched the port on; "
            + other_reader_advice(link),
        )

    def _log_damaged_frames(self) -> None:
        (since_s, before), now = self._last_summary, time.monotonic()
        if now - since_s >= SUMMARY_EVERY_S:
            self._last_summary = (now, self._parser.damaged)
            if dropped := self._parser.damaged - before:
                name, minutes = self._device.name, (now - since_s) / 60
                log.warning("%s: dropped %d damaged frames in %.0f min", name, dropped, minutes)
