"""Chooses the parser for a protocol, and reads the captures and keys that users supply."""

import codecs
import re

from drivers.device import Keys
from drivers.errors import ConfigError, UserError
from drivers.meters.telegram import Parser, Telegram


def parser_for(protocol: str, keys: Keys | None) -> Parser:
    """Return a parser for the protocol. Only its module is imported, to save memory."""
    if protocol == "sml":
        from drivers.meters.sml import SmlParser

        return SmlParser()
    if protocol == "dsmr" and keys:  # Encrypted DSMR usually comes in a DLMS envelope.
        return AnyParser(keys)
    if protocol == "dlms":
        from drivers.meters.dlms import DlmsParser

        return DlmsParser(keys)
    from drivers.meters.text import TextParser

    return TextParser()


class AnyParser(Parser):
    """Feeds every protocol's parser, until one of them finds a telegram."""

    def __init__(self, keys: Keys | None = None) -> None:
        self._parsers = [parser_for(protocol, keys) for protocol in ("sml", "iec62056", "dlms")]

    def feed(self, data: bytes) -> list[Telegram]:
        for parser in self._parsers:
            if telegrams := parser.feed(data):
                self._parsers = [parser]
                break
        self.damaged = max(parser.damaged for parser in self._parsers)
        self.fault = next((parser.fault for parser in self._parsers if parser.fault), None)
        return telegrams


SEPARATOR = re.compile(rb"0[xX]|[\s,:;]")


def parse_keys(text: str) -> Keys:
    """Return the keys in a text. The error never repeats the text, which is a secret."""
    digits = re.sub(r"0[xX]|[\s:,-]", "", text)
    if not re.fullmatch(r"(?:[0-9A-Fa-f]{32}){1,2}", digits):
        raise ConfigError(
            "the meter's key is not 32 hexadecimal digits",
            "copy it from the grid operator's letter; an authentication key may follow it",
        )
    return Keys(bytes.fromhex(digits[:32]), bytes.fromhex(digits[32:]) or None)


def parse_capture(saved: bytes) -> bytes:
    """Return the bytes of a capture, which may be raw or written out in hexadecimal."""
    if saved.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        # A Windows shell saves redirected text as UTF-16, but noise may start the same way.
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
