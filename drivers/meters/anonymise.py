"""Rewrites a telegram without anything that could tell which meter sent it.

Identifiers come in too many forms to be recognised. So only what is known to be a measurement is
kept, and the checksums, from which a short identifier could be worked out, are computed anew.
"""

import re
import struct
from collections.abc import Iterator

from drivers.meters import dlms, sml
from drivers.meters.telegram import WATT, WATT_HOUR, Cursor, arc, x25

MAKER = re.compile(rb"/[A-Za-z]{3}")
# This matches a power, an energy or a phase's value, also in spellings that the parser lacks.
MEASUREMENT = re.compile(
    rb"(?:^|(?<=[)\x02]))(?:1-\d:)?[1-8]\d?\.[78](?:\.\d{1,3})?(?:[*.&]\d{1,3})?"
    rb"\([+-]?[\d.,]{1,28}(?:[* ][A-Za-z]{1,5})?\)",
    re.MULTILINE,
)


def anonymise(telegram: bytes) -> bytes:
    """Return a valid and decrypted telegram with only its measurements and the meter's make."""
    if telegram.startswith(sml.START):
        return _sml(telegram)
    return _text(telegram) if telegram.startswith(b"/") else _dlms(telegram)


def _text(telegram: bytes) -> bytes:
    maker = MAKER.match(telegram)
    lines = MEASUREMENT.findall(telegram.partition(b"\n")[2]) or [b"()"]
    text = b"\r\n".join([(maker[0] if maker else b"/XXX") + b"5", b"", *lines, b"!"])
    return text + b"%04X\r\n" % arc(text)


def _sml(frame: bytes) -> bytes:
    server, entries = sml.list_response(frame)
    maker = server[2:5] if re.fullmatch(rb"[A-Z]{3}", server[2:5]) else bytes(3)
    # The parser knows one series of meters by its numbers, so its first stands for them all.
    serial = sml.DZG_SIGN_BUG[0].start if sml.has_sign_bug(server) else 0
    kept: list[sml.Element] = []
    for entry in entries:
        match entry:
            case [bytes(obis), status, _, sml.Number() as unit, scaler, sml.Number() as value, _]:
                if unit.value in (WATT, WATT_HOUR) and len(obis) == 6:
                    kept.append([obis, _number(status), b"", unit, _number(scaler), value, b""])
    sender = b"\x0a\x01" + maker + serial.to_bytes(5)
    body: sml.Element = [sml.Number(sml.LIST_RESPONSE, 2), [b"", sender, b"", b"", kept, b"", b""]]
    head: list[sml.Element] = [b"\0", sml.Number(0, 1), sml.Number(0, 1), body]
    message = b"\x76" + b"".join(map(_sml_bytes, head))
    message += b"\x63" + x25(message).to_bytes(2, "little") + b"\0"
    padding = -len(message) % 4
    escaped = message.replace(sml.ESCAPE, 2 * sml.ESCAPE) + bytes(padding)
    checked = sml.START + escaped + sml.END + bytes([padding])
    return checked + x25(checked).to_bytes(2, "little")


def _number(element: sml.Element) -> sml.Element:
    return element if isinstance(element, sml.Number) else b""


def _sml_bytes(element: sml.Element) -> bytes:
    if isinstance(element, list):
        count = len(element)
        head = [0x70 | count] if count < 16 else [0xF0, 0x80 | count >> 8, 0x80 | count >> 4 & 15]
        return bytes(head + [count & 15] * (count >= 16)) + b"".join(map(_sml_bytes, element))
    if isinstance(element, bytes):
        return bytes([len(element) + 1]) + element
    is_signed, width = element.value < 0, min(element.width, 14)
    data = (element.value % (1 << 8 * width)).to_bytes(width)
    return bytes([(0x50 if is_signed else 0x60) | width + 1]) + data


def _dlms(message: bytes) -> bytes:
    """Set every field to zero that the registers do not depend on. Some lists have no labels."""
    registers, blanked = dlms.parse_notification(message), bytearray(message)
    for field in _dlms_fields(message):
        blanked[field] = bytes(field.stop - field.start)
        if dlms.parse_notification(bytes(blanked)) != registers:
            blanked[field] = message[field]
    return bytes(blanked)


def _dlms_fields(message: bytes) -> Iterator[slice]:
    """Yield where each value lies in a notification, without its type and length."""
    cursor = Cursor(message)
    dlms.skip_header(cursor)
    yield slice(1, 5)  # the message's number
    if cursor.at > 12:
        yield slice(cursor.at - 12, cursor.at)  # its time
    while cursor.left:
        tag = cursor.byte()
        if tag in dlms.LISTS:
            count, ahead = cursor.length(), message[cursor.at : cursor.at + 3]
            if count == 2 and (ahead[:1], ahead[2:]) == dlms.SCALER_AND_UNIT:
                cursor.take(4)
            continue
        if tag in dlms.NUMBERS:
            size = struct.calcsize(dlms.NUMBERS[tag])
        elif tag in dlms.FIXED_BYTES:
            size = dlms.FIXED_BYTES[tag]
        else:
            size = (cursor.length() + 7) // 8 if tag == dlms.BITS else cursor.length()
        cursor.take(size)
        yield slice(cursor.at - size, cursor.at)
