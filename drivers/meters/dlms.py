"""Parses what DLMS meters push: M-Bus or HDLC frames, their encryption, and the COSEM data.

On a P1 port the encrypted envelopes come bare, without frames.
"""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from drivers.device import Keys
from drivers.errors import DeviceError
from drivers.meters.telegram import (
    DEEPEST_NESTING,
    EXPORT_ENERGY,
    EXPORT_POWER,
    IMPORT_ENERGY,
    IMPORT_POWER,
    LONGEST_TELEGRAM_BYTES,
    WATT,
    WATT_HOUR,
    Cursor,
    Malformed,
    Parser,
    Registers,
    Telegram,
    in_kilo,
    present_code,
    x25,
)
from drivers.meters.text import TextParser

FRAME_START = re.compile(rb"\x7e(?=[\xa0-\xaf])|\x68(?=(.)\1\x68)", re.DOTALL)
FRAME_START_BYTES = 4
HDLC_ADDRESS_OFFSET = 3
LLC_HEADER = b"\xe6\xe7\x00"
BLOCK = b"\xe0"
MBUS_HEADER_BYTES = 5
# More bytes than this between two frames may be the remains of a lost frame.
MOST_IDLE_BYTES = 8


@dataclass(frozen=True)
class Frame:
    size: int
    data: bytes
    is_last: bool
    number: int | None = None


class LinkLayer:
    """Finds M-Bus and HDLC frames in a stream of bytes, and joins them into whole messages."""

    def __init__(self) -> None:
        self.damaged = 0
        self.frames = 0
        self._buffer = b""
        self._skipped = 0
        self._segments: list[bytes] = []
        self._blocks: list[bytes] = []

    def feed(self, data: bytes) -> list[bytes]:
        buffer, messages = self._buffer + data, []
        used, unfinished = 0, None
        for found in FRAME_START.finditer(buffer):
            if (start := found.start()) < used:
                continue
            try:
                frame = (_mbus if found[1] else _hdlc)(buffer, start)
            except Malformed:
                self.damaged += unfinished is None
                continue
            if frame is None:
                # Its length may be noise, so a valid frame behind it does not wait for it.
                unfinished = start if unfinished is None else unfinished
                continue
            if self._skipped + start - used > MOST_IDLE_BYTES:
                self._segments, self._blocks = [], []
            self.frames += 1
            used, unfinished, self._skipped = start + frame.size, None, 0
            if message := self._join(frame):
                messages.append(message)
        kept = max(used, len(buffer) - FRAME_START_BYTES) if unfinished is None else unfinished
        self._skipped += kept - used
        self._buffer = buffer[kept:]
        return messages

    def _join(self, frame: Frame) -> bytes | None:
        held = sum(map(len, self._segments + self._blocks))
        if held + len(frame.data) > LONGEST_TELEGRAM_BYTES:
            self._segments, self._blocks = [], []
        if frame.number == 0 or frame.data.startswith(LLC_HEADER):
            self._segments = []
        if frame.number not in (None, len(self._segments)):
            self._segments = []
            return None
        if frame.data:
            self._segments.append(frame.data)
        if not frame.is_last:
            return None
        message, self._segments = b"".join(self._segments).removeprefix(LLC_HEADER), []
        return self._join_blocks(message) if message.startswith(BLOCK) else message

    def _join_blocks(self, block: bytes) -> bytes | None:
        cursor = Cursor(block)
        try:
            head = cursor.take(6)
            data = cursor.take(cursor.length())
        except Malformed:
            return None
        number, is_last = int.from_bytes(head[2:4]), head[1] & 0x80
        earlier, self._blocks = [] if number == 1 else self._blocks, []
        if number != len(earlier) + 1 or not data:
            return None
        if is_last:
            return b"".join([*earlier, data])
        self._blocks = [*earlier, data]
        return None


def _hdlc(buffer: bytes, start: int) -> Frame | None:
    """Return the frame, or None if incomplete. Its size omits the closing flag, which is shared."""
    form = int.from_bytes(buffer[start + 1 : start + 3])
    size = (form & 0x7FF) + 1
    if len(buffer) < start + max(size + 1, FRAME_START_BYTES):
        return None
    frame = buffer[start : start + size]
    if buffer[start + size] != 0x7E or x25(frame[1:-2]) != int.from_bytes(frame[-2:], "little"):
        raise Malformed
    cursor = Cursor(frame[HDLC_ADDRESS_OFFSET:-2])
    for _ in ("destination", "source"):
        while not cursor.byte() & 1:
            pass
    cursor.take(3)  # the control byte, and the header's own CRC
    return Frame(size, cursor.take(cursor.left), is_last=not form & 0x800)


def _mbus(buffer: bytes, start: int) -> Frame | None:
    length = buffer[start + 1]
    if length < MBUS_HEADER_BYTES:  # Sagemcom meters let the length overflow.
        length += 256
    end = start + 4 + length
    if len(buffer) < end + 2:
        return None
    body = buffer[start + 4 : end]
    if buffer[end : end + 2] != bytes([sum(body) & 0xFF, 0x16]):
        raise Malformed
    return Frame(length + 6, body[MBUS_HEADER_BYTES:], bool(body[2] & 0x10), body[2] & 0x0F)


ENVELOPE = b"\xdb\x08"
AUTHENTICATED, ENCRYPTED = 0x10, 0x20
TAG_BYTES = 12
FIRST_BLOCK = (2).to_bytes(4)  # where GCM's counter starts for the data


class WrongKey(DeviceError):
    def __init__(self) -> None:
        super().__init__(
            "the key does not fit this meter",
            "compare it with the grid operator's letter; a replaced meter has a new key",
        )


def decrypt(envelope: bytes, keys: Keys | None) -> tuple[bytes, bool]:
    """Return the plain text of an AES-GCM envelope, and whether its tag was verified."""
    cursor = Cursor(envelope)
    title = cursor.take(10)[len(ENVELOPE) :]
    cursor = Cursor(cursor.take(cursor.length()))
    security, nonce = cursor.byte(), title + cursor.take(4)
    data = cursor.take(cursor.left - (TAG_BYTES if security & AUTHENTICATED else 0))
    tag = cursor.take(cursor.left)
    if not data:
        raise Malformed
    if not security & ENCRYPTED:
        return data, False
    if keys is None:
        raise DeviceError(
            "the meter encrypts its data",
            "ask the grid operator for the key, and give it with --key or key_file",
        )
    try:
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
    except ImportError:
        raise DeviceError(
            "an encrypted meter needs the cryptography package", "install flexcast[encrypted]"
        ) from None
    aes = algorithms.AES(keys.encryption)
    if not (tag and keys.authentication):
        return Cipher(aes, modes.CTR(nonce + FIRST_BLOCK)).decryptor().update(data), False
    decryptor = Cipher(aes, modes.GCM(nonce, tag, min_tag_length=TAG_BYTES)).decryptor()
    decryptor.authenticate_additional_data(bytes([security]) + keys.authentication)
    try:
        return decryptor.update(data) + decryptor.finalize(), True
    except InvalidTag:
        raise WrongKey from None


NOTIFICATION = b"\x0f"
LISTS, STRINGS, BITS = (0x01, 0x02), (0x09, 0x0A, 0x0C), 0x04
NUMBERS = {
    **{0x03: ">B", 0x05: ">i", 0x06: ">I", 0x0D: ">B", 0x0F: ">b", 0x10: ">h", 0x11: ">B"},
    **{0x12: ">H", 0x14: ">q", 0x15: ">Q", 0x16: ">B", 0x17: ">f", 0x18: ">d"},
}
FIXED_BYTES = {0x00: 0, 0x19: 12, 0x1A: 5, 0x1B: 4}  # null, date-time, date and time
SCALER_AND_UNIT = (b"\x0f", b"\x16")

Data = float | bytes | tuple[int, int] | list["Data"]  # a tuple is a scaler and a unit


def skip_header(cursor: Cursor) -> None:
    if cursor.take(5)[:1] != NOTIFICATION:
        raise Malformed
    time_bytes = cursor.byte()
    if time_bytes == 0x09:  # Kaifa meters mark the time as a string.
        time_bytes = cursor.byte()
    if time_bytes not in (0, 12):
        raise Malformed
    cursor.take(time_bytes)


def parse_notification(message: bytes) -> Registers:
    cursor = Cursor(message)
    skip_header(cursor)
    body = _data(cursor, message, 0)
    if not isinstance(body, list):
        raise Malformed
    # Some meters announce fewer items than they send.
    while cursor.left:
        body.append(_data(cursor, message, 0))
    items = list(_flat(body))
    return _from_descriptions(body) or _from_labels(items) or _from_positions(items)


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


def _from_descriptions(body: list[Data]) -> Registers:
    """Read a body that lists the codes, usually its own first, and then the values in order."""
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
    return _from_labels(items)


def _from_labels(items: list[Data]) -> Registers:
    """Read items in which each value follows its code, and may precede its scaler and unit."""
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


def _from_positions(items: list[Data]) -> Registers:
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


# This matches a bare envelope of under 4096 bytes, up to its security byte.
BARE_START = re.compile(
    rb"\xdb\x08.{8}(?:\x82([\x00-\x0f].)|\x81(.)|([\x06-\x7f]))(?=[\x20\x21\x30\x31])", re.DOTALL
)
BARE_START_BYTES = 14


class DlmsParser(Parser):
    def __init__(self, keys: Keys | None = None) -> None:
        self._keys = keys
        self._link = LinkLayer()
        self._unreadable = 0

    def feed(self, data: bytes) -> list[Telegram]:
        found = [self._telegram(message, framed=True) for message in self._link.feed(data)]
        if self._link.frames:
            self._buffer = b""
        else:
            found += self._feed_bare(data)
        self.damaged = self._link.damaged + self._unreadable
        return [telegram for telegram in found if telegram]

    def _feed_bare(self, data: bytes) -> list[Telegram]:
        buffer, telegrams = self._buffer + data, []
        used, unfinished = 0, None
        for head in BARE_START.finditer(buffer):
            end = head.end() + int.from_bytes(head[1] or head[2] or head[3])
            if end > len(buffer):
                unfinished = head.start() if unfinished is None else unfinished
            elif telegram := self._telegram(buffer[head.start() : end], framed=False):
                telegrams.append(telegram)
                used, unfinished = end, None
        kept = max(used, len(buffer) - BARE_START_BYTES) if unfinished is None else unfinished
        self._buffer = buffer[kept:]
        return telegrams

    def _telegram(self, message: bytes, *, framed: bool) -> Telegram | None:
        try:
            telegram = self._read(message, framed=framed)
        except Malformed:
            self._unreadable += 1
            return None
        except DeviceError as fault:
            self.fault = fault.with_traceback(None)
            return None
        self.fault = None
        return telegram

    def _read(self, message: bytes, *, framed: bool) -> Telegram:
        authenticated = False
        if message.startswith(ENVELOPE):
            message, authenticated = decrypt(message, self._keys)
            if not _looks_plain(message):
                raise WrongKey
        if message.startswith(b"/"):
            for telegram in TextParser().feed(message + b"\r\n"):
                return Telegram("dlms", telegram.registers, data=telegram.data)
            raise Malformed
        # A bare envelope may be the inside of a frame whose checksum failed.
        if not (framed or authenticated):
            raise Malformed
        return Telegram("dlms", parse_notification(message), data=message)


def _looks_plain(message: bytes) -> bool:
    if message.startswith(NOTIFICATION):
        return message[5:6] in (b"\x00", b"\x09", b"\x0c")
    return message.startswith(b"/") and message[:16].isascii()
