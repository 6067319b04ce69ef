"""A capture as people save it: the bytes themselves, or written out in hexadecimal."""

import codecs
import re

from drivers.errors import UserError

SEPARATOR = re.compile(rb"0[xX]|[\s,:;]")


def bytes_of(saved: bytes) -> bytes:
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
