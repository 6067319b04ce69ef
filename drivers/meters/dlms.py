"""DLMS push: messages in M-Bus or HDLC frames, or bare envelopes on a P1 port."""

import re

from drivers.errors import DeviceError
from drivers.meters.cosem import NOTIFICATION, registers_of
from drivers.meters.envelope import ENVELOPE, WrongKey, unseal
from drivers.meters.keys import Keys
from drivers.meters.links import LinkLayer
from drivers.meters.telegram import Malformed, Telegram
from drivers.meters.text import TextParser

# Up to the security byte. The length stays below 4096.
BARE_START = re.compile(
    rb"\xdb\x08.{8}(?:\x82([\x00-\x0f].)|\x81(.)|([\x06-\x7f]))(?=[\x20\x21\x30\x31])", re.DOTALL
)
BARE_START_BYTES = 14


class DlmsParser:
    def __init__(self, keys: Keys | None = None) -> None:
        self.trouble: DeviceError | None = None
        self._keys = keys
        self._link = LinkLayer()
        self._bare = b""
        self._unreadable = 0

    @property
    def damaged(self) -> int:
        return self._link.damaged + self._unreadable

    @property
    def waiting(self) -> int:
        return self._link.waiting + len(self._bare)

    def feed(self, data: bytes) -> list[Telegram]:
        found = [self._telegram(message, framed=True) for message in self._link.feed(data)]
        if self._link.frames:
            self._bare = b""
        else:
            found += self._feed_bare(data)
        return [telegram for telegram in found if telegram]

    def _feed_bare(self, data: bytes) -> list[Telegram]:
        buffer, telegrams = self._bare + data, []
        used, unfinished = 0, None
        for head in BARE_START.finditer(buffer):
            end = head.end() + int.from_bytes(head[1] or head[2] or head[3])
            if end > len(buffer):
                unfinished = head.start() if unfinished is None else unfinished
            elif telegram := self._telegram(buffer[head.start() : end], framed=False):
                telegrams.append(telegram)
                used, unfinished = end, None
        kept = max(used, len(buffer) - BARE_START_BYTES) if unfinished is None else unfinished
        self._bare = buffer[kept:]
        return telegrams

    def _telegram(self, message: bytes, *, framed: bool) -> Telegram | None:
        try:
            telegram = self._read(message, framed=framed)
        except Malformed:
            self._unreadable += 1
            return None
        except DeviceError as fault:
            self.trouble = fault.with_traceback(None)
            return None
        self.trouble = None
        return telegram

    def _read(self, message: bytes, *, framed: bool) -> Telegram:
        vouched = False
        if message.startswith(ENVELOPE):
            message, vouched = unseal(message, self._keys)
            if not _looks_plain(message):
                raise WrongKey
        if message.startswith(b"/"):
            for telegram in TextParser().feed(message + b"\r\n"):
                return Telegram("dlms", telegram.registers)
            raise Malformed
        # A bare envelope may be the inside of a frame whose checksum failed.
        if not (framed or vouched):
            raise Malformed
        return Telegram("dlms", registers_of(message))


def _looks_plain(message: bytes) -> bool:
    if message.startswith(NOTIFICATION):
        return message[5:6] in (b"\x00", b"\x09", b"\x0c")
    return message.startswith(b"/") and message[:16].isascii()
