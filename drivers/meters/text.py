"""Parses text telegrams: DSMR on a P1 port, and IEC 62056-21, from which it descends.

Seven bits with even parity take as long on the line as eight without. So the port is always read
as 8N1, and the parity bit is checked here.
"""

import re
from functools import reduce
from operator import xor

from drivers.meters.telegram import (
    LONGEST_TELEGRAM_BYTES,
    Malformed,
    Parser,
    Registers,
    Telegram,
    arc,
    x25,
)

SEVEN_BITS = bytes(byte & 0x7F for byte in range(256))
EVEN_PARITY = bytes(byte | (byte.bit_count() & 1) << 7 for byte in SEVEN_BITS)
LONGEST_HEADER_BYTES = 128

# An optical head may echo our acknowledgement between the identification and the data.
HEADER = re.compile(
    rb"/(?:(?!/[A-Za-z]{2})[ -~]){3,96}\r?\n(?:(?:\x06...\r\n|\r\n)?(\x02)|\r?\n(?=[^\x02]))"
)
CRC_ENDING = re.compile(rb"\n!([0-9A-Fa-f]{0,4})\r?\n")
BCC_ENDING = re.compile(rb"\x03.", re.DOTALL)
VALID_LINE = re.compile(rb"(?:[\w.:*&-]*\([ -'*-~]*\))*")
READING = re.compile(
    rb"(?:^|(?<=\)))(?:1-[01]:)?(\d{1,2})\.([78])(?:\.(\d{1,3}))?(?:[*.]255)?"
    rb"\(([+-]?\d{1,15}(?:\.\d{1,12})?)(?:[* ]([kKM]?)[Ww]([Hh]?))?\)",
    re.MULTILINE,
)
PREFIXES = {b"": 0.001, b"k": 1.0, b"K": 1.0, b"M": 1000.0}
# The version and the clock came with DSMR 4, and so did the CRC.
PROMISES_CRC = re.compile(rb":0\.2\.8\(|0-0:96\.1\.4\(|0-0:1\.0\.0\(\d{12}[SW]\)")
ONLY_IN_DSMR = re.compile(rb"0-0:96\.1[34]\.0\(")


class TextParser(Parser):
    _has_crc = False  # Once a meter has sent a CRC, its telegrams must all have one.

    def feed(self, data: bytes) -> list[Telegram]:
        telegrams: list[Telegram] = []
        raw = self._buffer + data
        text = raw.translate(SEVEN_BITS)
        header, used = HEADER.search(text), 0
        while header:
            following = HEADER.search(text, header.end())
            limit = header.start() + LONGEST_TELEGRAM_BYTES
            stop = min(limit, following.start() + 1 if following else limit)
            ending = (BCC_ENDING if header[1] else CRC_ENDING).search(text, header.end(), stop)
            if ending is None and following is None and len(raw) < limit:
                self._buffer = raw[header.start() :]
                return telegrams
            used = ending.end() if ending else header.end()
            try:
                if ending is None:
                    raise Malformed
                telegrams.append(self._telegram(raw, header, ending))
            except Malformed:
                self.damaged += 1
            header = following
        self._buffer = raw[max(used, len(raw) - LONGEST_HEADER_BYTES) :]
        return telegrams

    def _telegram(self, raw: bytes, header: re.Match[bytes], ending: re.Match[bytes]) -> Telegram:
        text, whole = header.string, slice(header.start(), ending.end())
        body = text[header.end() : ending.start()]
        has_parity = raw[whole] == text[whole].translate(EVEN_PARITY)
        if not header[1] and ending[1]:
            checked = (text if has_parity else raw)[header.start() : ending.start(1)]
            if b"\r" not in checked:  # a capture saved by a terminal
                checked = checked.replace(b"\n", b"\r\n")
            crc = int(ending[1], 16)
            if arc(checked) != crc and x25(checked) != crc:  # Holley meters use X.25.
                raise Malformed
            self._has_crc = True
            return Telegram("dsmr", _registers(body), data=text[whole])
        if not (has_parity or raw[whole].isascii()):
            raise Malformed
        if header[1]:
            # An XOR misses many errors, such as a lost pair of equal digits or a stray zero byte.
            if reduce(xor, text[header.end() : ending.end()]) or b"\0" in body:
                raise Malformed
            return Telegram("iec62056", _registers(body), data=text[whole])
        # Without a checksum, only the syntax can show damage.
        registers = _registers(body)
        is_well_formed = all(map(VALID_LINE.fullmatch, body.splitlines()))
        if self._has_crc or PROMISES_CRC.search(body) or not is_well_formed or not registers:
            raise Malformed
        protocol = "dsmr" if ONLY_IN_DSMR.search(body) else "iec62056"
        return Telegram(protocol, registers, data=text[whole])


def _registers(body: bytes) -> Registers:
    registers: Registers = {}
    for found in READING.finditer(body):
        c, d, e, number, prefix, hours = found.groups()
        is_energy = d == b"8"
        # Early meters give their kWh without a unit.
        if is_energy if prefix is None else is_energy == bool(hours):
            factor = 1.0 if prefix is None else PREFIXES[prefix]
            registers.setdefault((int(c), int(d), int(e or 0)), float(number) * factor)
    return registers
