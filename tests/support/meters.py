"""Meters written from the protocols' descriptions, sharing no code with our parsers."""

import os
import select
import struct
import threading
import tty
from contextlib import suppress
from functools import reduce

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

KEY = bytes.fromhex("0F1E2D3C4B5A69788796A5B4C3D2E1F0")
AUTHENTICATION_KEY = bytes(range(64, 80))
ESCAPE = b"\x1b" * 4
CLOCK = bytes.fromhex("07EB0104010C0000FF800000")


def crc16(data, polynomial, value):
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ (polynomial if value & 1 else 0)
    return value


def x25(data):
    return struct.pack("<H", crc16(data, 0x8408, 0xFFFF) ^ 0xFFFF)


def obis(c, d, e=0, f=255):
    return bytes([1, 0, c, d, e, f])


def sml_item(item):
    """A list, bytes, or a number as (value, width, signed)."""
    if isinstance(item, list):
        return bytes([0x70 | len(item)]) + b"".join(map(sml_item, item))
    if isinstance(item, bytes):
        return bytes([len(item) + 1]) + item
    value, width, signed = item
    return bytes([(0x50 if signed else 0x60) | width + 1]) + value.to_bytes(width, signed=signed)


def sml_entry(code, unit, scaler, value, width=5, status=None):
    flags = b"" if status is None else (status, 4, False)
    return [code, flags, b"", (unit, 1, False), (scaler, 1, True), (value, width, True), b""]


def sml_frame(entries, maker=b"ABC", serial=1234, kermit=False):
    server = b"\x0a\x01" + maker + b"\x00" + serial.to_bytes(4)
    body = [(0x701, 2, False), [b"", server, b"", b"", entries, b"", b""]]
    message = b"\x76" + b"".join(map(sml_item, [b"id", (0, 1, False), (0, 1, False), body]))
    message += b"\x63" + x25(message) + b"\x00"
    padding = -len(message) % 4
    data = message.replace(ESCAPE, 2 * ESCAPE) + bytes(padding)
    frame = ESCAPE + b"\x01" * 4 + data + ESCAPE + bytes([0x1A, padding])
    return frame + (crc16(frame, 0x8408, 0).to_bytes(2) if kermit else x25(frame))


def sml(watts, import_wh=8_200_500, export_wh=12_250):
    return sml_frame(
        [
            sml_entry(obis(1, 8), 30, -1, 10 * import_wh),
            sml_entry(obis(2, 8), 30, -1, 10 * export_wh),
            sml_entry(obis(16, 7), 27, 0, watts),
        ]
    )


def locked_sml():
    return sml_frame([sml_entry(obis(1, 8), 30, 3, 8200)])


def text_lines(watts, import_wh, export_wh):
    return (
        f"1-0:1.8.1({import_wh / 1000 - 1:010.3f}*kWh)\r\n1-0:1.8.2(000001.000*kWh)\r\n"
        f"1-0:2.8.0({export_wh:09d}*Wh)\r\n1-0:1.8.0*07(000099.000*kWh)\r\n"
        f"1-0:1.7.0({max(watts, 0) / 1000:06.3f}*kW)\r\n"
        f"1-0:2.7.0({max(-watts, 0) / 1000:06.3f}*kW)\r\n"
    ).encode()


def dsmr(watts, import_wh=8_200_500, export_wh=12_250, more=b""):
    head = b"/ABC5\\2TEST\r\n\r\n1-3:0.2.8(50)\r\n0-0:96.14.0(0001)\r\n"
    text = head + text_lines(watts, import_wh, export_wh) + more + b"!"
    return text + b"%04X\r\n" % crc16(text, 0xA001, 0)


def mode_d(watts, import_wh=8_200_500, export_wh=12_250):
    return b"/ABC3TEST\r\n\r\n" + text_lines(watts, import_wh, export_wh) + b"!\r\n"


def readout(watts, import_wh=8_200_500, export_wh=12_250):
    block = text_lines(watts, import_wh, export_wh).replace(b"1-0:", b"") + b"!\r\n\x03"
    return b"\x02" + block + bytes([reduce(lambda a, b: a ^ b, block)])


def mode_c(*values):
    return b"/ABC5TEST\r\n" + readout(*values)


def with_parity(data):
    return bytes(byte | (bin(byte).count("1") % 2) << 7 for byte in data)


def cosem(item):
    """A list, bytes, a number, or a (scaler, unit)."""
    if isinstance(item, list):
        return bytes([2, len(item)]) + b"".join(map(cosem, item))
    if isinstance(item, bytes):
        return bytes([9, len(item)]) + item
    if isinstance(item, tuple):
        return struct.pack(">3BbBB", 2, 2, 0x0F, item[0], 0x16, item[1])
    return b"\x06" + item.to_bytes(4)


def notification(items):
    return b"\x0f\x00\x00\x00\x01\x0c" + CLOCK + cosem(items)


def pushed(watts, import_wh=8_200_500, export_wh=12_250):
    return notification(
        [
            [obis(1, 8), import_wh, (0, 30)],
            [obis(2, 8), 10 * export_wh, (-1, 30)],
            [obis(1, 7), max(watts, 0), (0, 27)],
            [obis(2, 7), max(-watts, 0), (0, 27)],
        ]
    )


def sealed(plain, security=0x20):
    title, counter = b"ABC12345", (77).to_bytes(4)
    data = AESGCM(KEY).encrypt(title + counter, plain, bytes([security]) + AUTHENTICATION_KEY)
    body = bytes([security]) + counter + data[: -4 if security & 0x10 else -16]
    return b"\xdb\x08" + title + b"\x82" + len(body).to_bytes(2) + body


def pieces(data, size):
    return [data[at : at + size] for at in range(0, len(data), size)]


def mbus(message, size=90):
    parts, frames = pieces(message, size), b""
    for number, part in enumerate(parts):
        body = bytes([0x53, 0xFF, number | 0x10 * (number + 1 == len(parts)), 1, 0x67]) + part
        length = len(body) % 256
        frames += bytes([0x68, length, length, 0x68]) + body + bytes([sum(body) % 256, 0x16])
    return frames


def hdlc_frame(data, more=False):
    head = (0xA000 | 0x800 * more | len(data) + 10).to_bytes(2) + b"\x41\x08\x83\x13"
    body = head + x25(head) + data
    return b"\x7e" + body + x25(body) + b"\x7e"


def hdlc(message, size=1000):
    *early, last = pieces(b"\xe6\xe7\x00" + message, size)
    return b"".join(hdlc_frame(part, more=True) for part in early) + hdlc_frame(last)


def hdlc_blocks(message, size=50):
    parts = pieces(message, size)
    return b"".join(
        hdlc_frame(
            b"\xe6\xe7\x00" * (number == 1)
            + struct.pack(
                ">BBHHB", 0xE0, 0x40 | 0x80 * (number == len(parts)), number, 0, len(part)
            )
            + part
        )
        for number, part in enumerate(parts, 1)
    )


class Port:
    """A pseudo-terminal with a meter behind it, which sends `data` over and over."""

    def __init__(self, data=b"", piece=17, rest_s=0.4):
        self.data, self.heard = data, b""
        self._piece, self._rest_s = piece, rest_s
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        self.path = os.ttyname(self._slave)
        self._closed = threading.Event()

    def __enter__(self):
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._closed.set()
        self._thread.join()
        os.close(self._master)
        os.close(self._slave)

    def _serve(self):
        while not self._closed.wait(self._rest_s):
            if select.select([self._master], [], [], 0)[0]:
                self.heard += (request := os.read(self._master, 256))
                self._send(self._answer(request))
            self._send(self.data)

    def _answer(self, request):
        return b""

    def _send(self, data):
        for piece in pieces(data, self._piece):
            with suppress(BlockingIOError):
                os.write(self._master, piece)
            self._closed.wait(0.001)


class AskedPort(Port):
    """IEC 62056-21 mode C, behind a reading head that echoes."""

    def __init__(self, watts):
        super().__init__(rest_s=0.02)
        self._answers = {b"/?!\r\n": b"/ABC5TEST\r\n", b"\x06050\r\n": readout(watts)}

    def _answer(self, request):
        known = {with_parity(asked): with_parity(said) for asked, said in self._answers.items()}
        return request + known[request] if request in known else b""
