"""Chooses a parser, or lets them all try."""

import codecs
import re

from drivers.device import Keys
from drivers.errors import DeviceError, UserError
from drivers.meters.telegram import Parser, Telegram


def parser_for(protocol: str, keys: Keys | None) -> Parser:
    """Imports only the one that is needed: the running agent has little memory to spare."""
    if protocol == "sml":
        from drivers.meters.sml import SmlParser

        return SmlParser()
    if protocol == "dsmr" and keys:  # its text then usually comes in a DLMS envelope
        return AnyParser(keys)
    if protocol == "dlms":
        from drivers.meters.dlms import DlmsParser

        return DlmsParser(keys)
    from drivers.meters.text import TextParser

    return TextParser()


class AnyParser:
    """Feeds every protocol's parser, until one of them finds a telegram."""

    def __init__(self, keys: Keys | None = None) -> None:
        self._parsers = [parser_for(protocol, keys) for protocol in ("sml", "iec62056", "dlms")]

    @property
    def damaged(self) -> int:
        return max(parser.damaged for parser in self._parsers)

    @property
    def fault(self) -> DeviceError | None:
        return next((parser.fault for parser in self._parsers if parser.fault), None)

    @property
    def waiting(self) -> int:
        return max(parser.waiting for parser in self._parsers)

    def feed(self, data: bytes) -> list[Telegram]:
        for parser in self._parsers:
            if telegrams := parser.feed(data):
                self._parsers = [parser]
                return telegrams
        return []


SEPARATOR = re.compile(rb"0[xX]|[\s,:;]")


def parse_capture(saved: bytes) -> bytes:
    if saved.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        # What a Windows shell makes of redirected text. Noise may start the same way.
        text = saved.decode("utf-16", "replace")
        saved = text.encode() if text.isascii() else saved
    digits = SEPARATOR.sub(b"", saved.removeprefix(codecs.BOM_UTF8))
    if not re.fullmatch(rb"[0-9A-Fa-f]+", digits):
        # A telegram pasted into an editor may have lost its last line end.
        return saved + b"\r\n" if re.search(rb"\n![0-9A-F]{0,4}\Z", saved[-6:]) else saved
    if len(digits) % 2:
        raise UserError(
            "the capture has an odd number of hexadecimal digits", "copy it again, whole"
        )
    return bytes.fromhex(digits.decode())
