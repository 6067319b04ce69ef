"""A Modbus device written from the specification, sharing no code with our client."""

import os
import select
import socket
import struct
import termios
import threading
import time
import tty
from contextlib import suppress


def float_words(value, low_first=False):
    words = list(struct.unpack(">2H", struct.pack(">f", value)))
    return words[::-1] if low_first else words


def text_words(text, low_byte_first=False):
    data = text.encode() + b"\0" * (len(text) % 2)
    return list(struct.unpack(f"{'<' if low_byte_first else '>'}{len(data) // 2}H", data))


def registers(blocks):
    return {start + n: word for start, words in blocks.items() for n, word in enumerate(words)}


def sdm630(watts, import_kwh=8200.5, export_kwh=12.25):
    return registers(
        {0x34: float_words(watts), 0x48: float_words(import_kwh) + float_words(export_kwh)}
    )


def askoheat(watts, *probes):
    temperatures = [55.0, *probes, *[9999.9] * (4 - len(probes))]
    words = [word for value in temperatures for word in float_words(value)]
    return registers({300: [0] * 37}) | registers({317: [watts], 325: words})


def idm(power_kw, outdoor_c, activity=1, bottom=41.0, top=49.0):
    floats = {4122: power_kw, 1790: 3 * power_kw, 1000: outdoor_c, 1012: bottom, 1014: top}
    return registers(
        {at: float_words(v, low_first=True) for at, v in floats.items()} | {1090: [activity]}
    )


def crc(data):
    value = 0xFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ (0xA001 if value & 1 else 0)
    return struct.pack("<H", value)


class Server:
    """`units` maps a unit id to its registers. Other units stay silent."""

    def __init__(self, units):
        self.units = units
        self.functions = {4}  # that read them: 4 for input registers, 3 for holding
        self.unanswered = set()  # addresses at which a request gets no reply
        self.mishaps = {}  # by address, for its next requests: an exception code, or a delay
        self.requests = []  # time, unit, function, address, count
        self.may_reply = threading.Event()  # a test clears it to make a reply late
        self.may_reply.set()
        self.closed = threading.Event()

    def __enter__(self):
        self._thread = threading.Thread(target=self.serve, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self.closed.set()
        self.may_reply.set()
        self._thread.join()

    def serving(self, *functions):
        self.functions = set(functions)
        return self

    def rtu_reply(self, frame):
        pdu = crc(frame[:6]) == frame[6:] and self.reply(frame[0], frame[1:6])
        return frame[:1] + pdu + crc(frame[:1] + pdu) if pdu else b""

    def reply(self, unit, pdu):
        function, address, count = struct.unpack(">BHH", pdu[:5])
        self.requests.append((time.monotonic(), unit, function, address, count))
        if unit not in self.units or address in self.unanswered:
            return None
        if planned := self.mishaps.get(address):
            if isinstance(mishap := planned.pop(0), int):
                return bytes([function | 0x80, mishap])
            self.closed.wait(mishap)
        words = [self.units[unit].get(at) for at in range(address, address + count)]
        self.may_reply.wait()
        if function not in self.functions or None in words:
            return bytes([function | 0x80, 2])
        return struct.pack(f">BB{count}H", function, 2 * count, *words)


class TcpServer(Server):
    def __init__(self, units, port=0):
        super().__init__(units)
        self._listener = socket.create_server(("127.0.0.1", port))
        self.port = self._listener.getsockname()[1]
        self.connections = []

    def serve(self):
        with self._listener:
            while not self.closed.is_set():
                if select.select([self._listener], [], [], 0.05)[0]:
                    self.connections.append(self._listener.accept()[0])
                    threading.Thread(
                        target=self._talk, args=self.connections[-1:], daemon=True
                    ).start()
        self.hang_up()

    def hang_up(self):
        for connection in self.connections:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def _talk(self, connection):
        with connection, suppress(OSError):
            while frame := connection.recv(260):
                if pdu := self.reply(frame[6], frame[7:]):
                    connection.sendall(frame[:4] + struct.pack(">HB", len(pdu) + 1, frame[6]) + pdu)


class Gateway(TcpServer):
    """Passes RTU frames between a socket and its serial line unchanged."""

    def _talk(self, connection):
        with connection, suppress(OSError):
            while frame := connection.recv(260):
                connection.sendall(self.rtu_reply(frame))


class RtuServer(Server):
    """On a pseudo-terminal."""

    def __init__(self, units):
        super().__init__(units)
        self.speed = None  # the only one that it understands, such as termios.B2400
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        self.path = os.ttyname(self._slave)

    def serve(self):
        heard = b""
        while not self.closed.is_set():
            if not select.select([self._master], [], [], 0.05)[0]:
                heard = b""  # silence ends a frame
                continue
            heard += os.read(self._master, 256)
            while len(heard) >= 8:
                frame, heard = heard[:8], heard[8:]
                if self.speed in (None, termios.tcgetattr(self._slave)[4]):
                    os.write(self._master, self.rtu_reply(frame))
        os.close(self._master)
        os.close(self._slave)
