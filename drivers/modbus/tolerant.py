"""A connection that bears two habits of inverters: a deaf start, and a wrong length field."""

import time

from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.framer import FramerSocket

from drivers.device import SerialLink, TcpLink
from drivers.modbus.connection import Connection

HEADER_BYTES = 6  # up to and including the length field
SHORTEST_REPLY_BYTES = 9


class TolerantConnection(Connection):
    def __init__(self, link: TcpLink | SerialLink, connect_wait_s: float = 0.0) -> None:
        super().__init__(link)
        self.connect_wait_s = connect_wait_s
        self._prepared: object = None

    def open(self, timeout_s: float) -> ModbusTcpClient | ModbusSerialClient:
        client = super().open(timeout_s)
        if client is not self._prepared and isinstance(self.link, TcpLink):
            self._prepared = client
            if self.link.framing == "tcp":
                client.transaction.framer = _CountingFramer(client.framer.decoder)
            time.sleep(self.connect_wait_s)
        return client


class _CountingFramer(FramerSocket):
    """Takes a reply's length from its byte count, since GoodWe's header can be wrong."""

    def decode(self, data: bytes) -> tuple[int, int, int, bytes]:
        if len(data) < SHORTEST_REPLY_BYTES:
            return 0, 0, 0, self.EMPTY
        is_exception = data[7] & 0x80
        length = SHORTEST_REPLY_BYTES - HEADER_BYTES + (0 if is_exception else data[8])
        # A longer length is believed if those bytes came, so that padding is used up too.
        if not length <= int.from_bytes(data[4:6]) <= len(data) - HEADER_BYTES:
            data = data[:4] + length.to_bytes(2) + data[6:]
        return super().decode(data)
