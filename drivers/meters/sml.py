"""Parses SML, which German meters send through their optical port."""

from dataclasses import dataclass, replace

from drivers.meters.telegram import (
    DEEPEST_NESTING,
    LONGEST_TELEGRAM_BYTES,
    NET_POWER,
    UNSIGNED_POWER,
    WATT,
    WATT_HOUR,
    Cursor,
    Malformed,
    Parser,
    Registers,
    Telegram,
    in_kilo,
    kermit,
    present_code,
    x25,
)

ESCAPE = b"\x1b" * 4
START, END = ESCAPE + b"\x01" * 4, ESCAPE + b"\x1a"
END_BYTES = len(END) + 3  # with the padding count and the CRC
LIST_RESPONSE = 0x0701
# These DZG meters mark some positive powers as signed, so that they read negative.
DZG_SIGN_BUG = (range(42_000_000, 49_000_000), range(55_000_000, 59_000_000))


@dataclass(slots=True)
class Number:
    value: int
    width: int


Element = Number | bytes | list["Element"]


class SmlParser(Parser):
    _searched = 0  # how much of the buffer is known to hold no end marker

    def feed(self, data: bytes) -> list[Telegram]:
        buffer, telegrams, used = self._buffer + data, [], 0
        while 0 <= (end := buffer.find(END, self._searched)) <= len(buffer) - END_BYTES:
            self._searched = end + 1
            start = buffer.rfind(START, max(used, end - LONGEST_TELEGRAM_BYTES), end)
            if start < 0:
                continue
            try:
                telegrams.append(_telegram(buffer[start : end + END_BYTES]))
                used = end + END_BYTES
            except Malformed:
                self.damaged += 1
        start = buffer.rfind(START, max(used, len(buffer) - LONGEST_TELEGRAM_BYTES))
        self._buffer = buffer[start if start >= 0 else max(used, len(buffer) - len(START)) :]
        self._searched = max(0, len(self._buffer) - END_BYTES + 1)
        return telegrams


def _telegram(frame: bytes) -> Telegram:
    checked, crc = frame[:-2], frame[-2:]
    # Some Holley meters use the Kermit CRC in place of X.25.
    if x25(checked) != int.from_bytes(crc, "little") and kermit(checked) != int.from_bytes(crc):
        raise Malformed
    return replace(_readings(*list_response(frame)), data=frame)


def list_response(frame: bytes) -> tuple[bytes, list[Element]]:
    """Return the meter's id and the entries of its lists."""
    cursor = Cursor(frame[len(START) : -END_BYTES].replace(ESCAPE * 2, ESCAPE))
    server, entries = b"", []
    while cursor.left:
        match _element(cursor, 0):
            case [_, _, _, [Number(tag), [_, bytes(sender), _, _, list(listed), *_]], *_]:
                if tag == LIST_RESPONSE:
                    server = sender
                    entries += listed
    return server, entries


def _readings(server: bytes, entries: list[Element]) -> Telegram:
    registers: Registers = {}
    exporting, energy_scalers = None, []
    for entry in entries:
        match entry:
            case [bytes(obis), status, _, Number(unit), scale, Number(value, width), _]:
                code = present_code(obis)
                if code is None or unit not in (WATT, WATT_HOUR):
                    continue
                scaler = _signed_byte(scale.value) if isinstance(scale, Number) else 0
                if code == NET_POWER and width <= 3 and has_sign_bug(server):
                    value %= 1 << 8 * width
                registers[code] = in_kilo(value, scaler)
                if unit == WATT_HOUR:
                    energy_scalers.append(scaler)
                if exporting is None and isinstance(status, Number):
                    exporting = _says_export(status.value)
    unsigned = [UNSIGNED_POWER, NET_POWER] if server[2:5] == b"HLY" else [UNSIGNED_POWER]
    if exporting:
        registers |= {code: -abs(registers[code]) for code in unsigned if code in registers}
    locked = min(energy_scalers, default=0) >= 3 and not any(d == 7 for _, d, _ in registers)
    return Telegram("sml", registers, locked)


def _signed_byte(value: int) -> int:
    return (value + 128) % 256 - 128


def _says_export(status: int) -> bool:
    is_newer = status & 0xFF == 0x04
    return bool(status >> (11 if is_newer else 5) & 1)


def has_sign_bug(server: bytes) -> bool:
    serial = int.from_bytes(server[-4:])
    return server[2:5] == b"DZG" and any(serial in numbers for numbers in DZG_SIGN_BUG)


def _element(cursor: Cursor, depth: int) -> Element:
    head = cursor.byte()
    kind, length, head_bytes = head >> 4 & 7, head & 15, 1
    while head & 0x80 and head_bytes < 4:
        head = cursor.byte()
        length, head_bytes = length << 4 | head & 15, head_bytes + 1
    if kind == 7:
        if depth > DEEPEST_NESTING:
            raise Malformed
        return [_element(cursor, depth + 1) for _ in range(length)]
    body = cursor.take(max(0, length - head_bytes))  # A length of 0 is an end mark or padding.
    if kind in (5, 6) and body:
        return Number(int.from_bytes(body, signed=kind == 5), len(body))
    return body
