"""The link layers under DLMS: M-Bus and HDLC frames in, whole messages out."""

import re
from dataclasses import dataclass

from drivers.meters.checksums import x25
from drivers.meters.telegram import LONGEST_TELEGRAM_BYTES, Cursor, Malformed

FRAME_START = re.compile(rb"\x7e(?=[\xa0-\xaf])|\x68(?=(.)\1\x68)", re.DOTALL)
FRAME_START_BYTES = 4
HDLC_ADDRESSES = 3  # where they begin
LLC_HEADER = b"\xe6\xe7\x00"
BLOCK = b"\xe0"
MBUS_HEADER_BYTES = 5
# More than this between two frames may be what is left of a lost one.
MOST_IDLE_BYTES = 8


@dataclass(frozen=True)
class Frame:
    size: int
    data: bytes
    is_last: bool
    number: int | None = None


class LinkLayer:
    def __init__(self) -> None:
        self.damaged = 0
        self.frames = 0
        self._buffer = b""
        self._skipped = 0
        self._segments: list[bytes] = []
        self._blocks: list[bytes] = []

    @property
    def waiting(self) -> int:
        return len(self._buffer) + sum(map(len, self._segments + self._blocks))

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
                # Its length may be noise, so a sound frame behind it does not wait for it.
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
    """None until it is complete. Its size leaves out the closing flag, which may open the next."""
    form = int.from_bytes(buffer[start + 1 : start + 3])
    size = (form & 0x7FF) + 1
    if len(buffer) < start + max(size + 1, FRAME_START_BYTES):
        return None
    frame = buffer[start : start + size]
    if buffer[start + size] != 0x7E or x25(frame[1:-2]) != int.from_bytes(frame[-2:], "little"):
        raise Malformed
    cursor = Cursor(frame[HDLC_ADDRESSES:-2])
    for _ in ("destination", "source"):
        while not cursor.byte() & 1:
            pass
    cursor.take(3)  # the control byte, and the header's own CRC
    return Frame(size, cursor.take(cursor.left), is_last=not form & 0x800)


def _mbus(buffer: bytes, start: int) -> Frame | None:
    length = buffer[start + 1]
    if length < MBUS_HEADER_BYTES:  # Sagemcom lets it overflow
        length += 256
    end = start + 4 + length
    if len(buffer) < end + 2:
        return None
    body = buffer[start + 4 : end]
    if buffer[end : end + 2] != bytes([sum(body) & 0xFF, 0x16]):
        raise Malformed
    return Frame(length + 6, body[MBUS_HEADER_BYTES:], bool(body[2] & 0x10), body[2] & 0x0F)
