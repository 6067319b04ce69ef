"""A DLMS data notification's plain text, in the layouts that meters push."""

import struct
from collections.abc import Iterator
from itertools import pairwise

from drivers.meters.telegram import (
    DEEPEST_NESTING,
    EXPORT_ENERGY,
    EXPORT_POWER,
    IMPORT_ENERGY,
    IMPORT_POWER,
    WATT,
    WATT_HOUR,
    Cursor,
    Malformed,
    Registers,
    in_kilo,
    present_code,
)

NOTIFICATION = b"\x0f"
LISTS, STRINGS, BITS = (0x01, 0x02), (0x09, 0x0A, 0x0C), 0x04
NUMBERS = {
    **{0x03: ">B", 0x05: ">i", 0x06: ">I", 0x0D: ">B", 0x0F: ">b", 0x10: ">h", 0x11: ">B"},
    **{0x12: ">H", 0x14: ">q", 0x15: ">Q", 0x16: ">B", 0x17: ">f", 0x18: ">d"},
}
FIXED_BYTES = {0x00: 0, 0x19: 12, 0x1A: 5, 0x1B: 4}  # nothing, and dates and times
SCALER_AND_UNIT = (b"\x0f", b"\x16")

Data = float | bytes | tuple[int, int] | list["Data"]  # a tuple is a scaler and a unit


def registers_of(message: bytes) -> Registers:
    cursor = Cursor(message)
    if cursor.take(5)[:1] != NOTIFICATION:
        raise Malformed
    time_bytes = cursor.byte()
    if time_bytes == 0x09:  # Kaifa marks the time as a string
        time_bytes = cursor.byte()
    if time_bytes not in (0, 12):
        raise Malformed
    cursor.take(time_bytes)
    body = _data(cursor, message, 0)
    if not isinstance(body, list):
        raise Malformed
    # Some meters announce fewer items than they send.
    while cursor.left:
        body.append(_data(cursor, message, 0))
    items = list(_flat(body))
    return _described(body) or _labelled(items) or _positional(items)


def _data(cursor: Cursor, message: bytes, depth: int) -> Data:
    tag = cursor.byte()
    if tag in NUMBERS:
        number: float = struct.unpack(NUMBERS[tag], cursor.take(struct.calcsize(NUMBERS[tag])))[0]
        return number
    if tag in STRINGS:
        return cursor.take(cursor.length())
    if tag == BITS:
        return cursor.take((cursor.length() + 7) // 8)
    if tag in FIXED_BYTES:
        return cursor.take(FIXED_BYTES[tag])
    if tag not in LISTS or depth > DEEPEST_NESTING:
        raise Malformed
    count, at = cursor.length(), cursor.at
    if count == 2 and (message[at : at + 1], message[at + 2 : at + 3]) == SCALER_AND_UNIT:
        scaler, unit = struct.unpack(">xbxB", cursor.take(4))
        return scaler, unit
    return [_data(cursor, message, depth + 1) for _ in range(count)]


def _flat(items: list[Data]) -> Iterator[Data]:
    for item in items:
        yield from _flat(item) if isinstance(item, list) else [item]


def _described(body: list[Data]) -> Registers:
    """A list of codes, usually starting with its own, and then the values in that order."""
    if not body or not isinstance(descriptions := body[0], list) or len(body) == 1:
        return {}
    items: list[Data] = []
    for description, value in zip(descriptions[::-1], body[:0:-1], strict=False):
        match description:
            case [int(), bytes(obis), 2, int()]:  # the attribute that holds the value
                items += [obis, value]
            case [int(), bytes(), int(), int()]:
                pass
            case _:
                return {}
    return _labelled(items)


def _labelled(items: list[Data]) -> Registers:
    """Each value follows its code, and may be followed by its scaler and unit."""
    is_kamstrup = any(isinstance(item, bytes) and item.startswith(b"Kamstrup") for item in items)
    registers: Registers = {}
    for index, (obis, value) in enumerate(pairwise(items)):
        code = present_code(obis) if isinstance(obis, bytes) else None
        if code is None or code[1] not in (7, 8) or not isinstance(value, int | float):
            continue
        scaler, unit = int(is_kamstrup and code[1] == 8), WATT
        if index + 2 < len(items) and isinstance(stated := items[index + 2], tuple):
            scaler, unit = stated
        if unit in (WATT, WATT_HOUR):
            registers[code] = in_kilo(value, scaler)
    return registers


def _positional(items: list[Data]) -> Registers:
    numbers = [item for item in items if isinstance(item, (int, float))]
    if len(items) == len(numbers) == 1:  # Kaifa's short list
        places = {IMPORT_POWER: 0}
    elif items and isinstance(items[0], bytes) and items[0].startswith(b"KFM_") and numbers[1:]:
        places = {IMPORT_POWER: 0, EXPORT_POWER: 1}
        if len(items) in (14, 18) and numbers[5:]:  # the hourly list, for one phase or three
            places |= {IMPORT_ENERGY: -4, EXPORT_ENERGY: -3}
    elif len(numbers) == 8 and any(isinstance(each, bytes) and len(each) == 12 for each in items):
        places = {IMPORT_ENERGY: 0, EXPORT_ENERGY: 1, IMPORT_POWER: 4, EXPORT_POWER: 5}  # Vienna
    else:
        return {}
    return {code: in_kilo(numbers[place], 0) for code, place in places.items()}
