"""Holds the connection to a host or serial line. No other module sends Modbus requests."""

import logging
import os
import select
import termios
import time

from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException

from drivers.device import SerialLink, TcpLink
from drivers.errors import DeviceError
from drivers.ports import open_serial, open_socket, other_reader_advice
from drivers.profile import BIT_TABLES, Table

# These exception codes say that the unit does not have the registers asked for.
REFUSALS = (1, 2, 3)
# These two may pass. Some devices also report a failure for registers that they lack.
FAILURE, BUSY = 4, 6
RETRY = "try again; if it lasts, check the device for a fault and for another client"
WRONG_UNIT = "check the unit's number, which flexcast scan finds, and the wiring behind a gateway"
EXCEPTIONS = {
    5: ("needs more time for the request", RETRY),
    8: ("reports an error in its own memory", RETRY),
    10: ("is not known to the gateway at that address", WRONG_UNIT),
    11: ("does not answer, although the address does", WRONG_UNIT),
}
BUSY_PAUSE_S = 0.2
BETWEEN_FRAMES_S = 0.05
FUNCTION_CODES: dict[Table, int] = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}

# pymodbus logs every lost frame. Failures are reported through DeviceError instead.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)


class NoReply(DeviceError):
    """The connection is open, but the unit gave no usable answer."""


class UnitFailed(NoReply):
    """The unit says that it failed to read the registers, or that it is busy."""

    def __init__(self, where: str, code: int) -> None:
        words = "is busy" if code == BUSY else "fails to read its own values"
        super().__init__(f"{where} {words} (Modbus exception {code})", RETRY)
        self.code = code


class ConnectionBroken(DeviceError):
    """The connection opened, and then failed."""


class Connection:
    """A connection that opens on demand and then stays open. It is not thread-safe."""

    def __init__(self, link: TcpLink | SerialLink) -> None:
        self.link = link
        self.closings = 0
        self._has_ids = isinstance(link, TcpLink) and link.framing == "tcp"
        self._client: ModbusTcpClient | ModbusSerialClient | None = None
        self._answering: set[int] = set()  # the units heard on this connection
        self._quiet_until = 0.0
        self._late_until: dict[int, float] = {}  # by unit: when a missed reply may still come

    def open(self, timeout_s: float) -> ModbusTcpClient | ModbusSerialClient:
        link = self.link
        if self._client is None:
            if isinstance(link, TcpLink):
                framer = FramerType.SOCKET if self._has_ids else FramerType.RTU
                tcp = ModbusTcpClient(link.host, port=link.port, framer=framer, retries=0)
                tcp.socket = open_socket(link, timeout_s)
                self._client = tcp
            else:
                rtu = ModbusSerialClient(link.path, baudrate=link.baud, retries=0)
                rtu.socket = open_serial(link, timeout_s)
                self._client = rtu
        self._client.comm_params.timeout_connect = timeout_s
        self._client.transaction.comm_params.timeout_connect = timeout_s
        return self._client

    def close(self) -> None:
        client, self._client = self._client, None
        self._answering.clear()
        if client is not None:
            self.closings += 1
            client.close()  # type: ignore[no-untyped-call]

    def read(
        self, unit: int, table: Table, address: int, count: int, timeout_s: float, pause_s: float
    ) -> list[int] | None:
        """Return the words in these registers, or None if the unit refuses or fails them."""
        try:
            return self.probe(unit, table, address, count, timeout_s, pause_s)
        except UnitFailed as fault:
            if fault.code == FAILURE:
                return None
            raise

    def probe(
        self, unit: int, table: Table, address: int, count: int, timeout_s: float, pause_s: float
    ) -> list[int] | None:
        """Return the words, or None only if the unit lacks them. A failure gets a second try."""
        try:
            return self._request(unit, table, address, count, timeout_s, pause_s)
        except UnitFailed as fault:
            if fault.code == BUSY:
                time.sleep(BUSY_PAUSE_S)
        return self._request(unit, table, address, count, timeout_s, pause_s)

    def _request(
        self, unit: int, table: Table, address: int, count: int, timeout_s: float, pause_s: float
    ) -> list[int] | None:
        # RTU frames carry the unit but no id, so a late reply would pass for that unit's next.
        ready = max(self._quiet_until, self._late_until.pop(unit, 0.0))
        time.sleep(max(0.0, ready - time.monotonic()))
        was_open = self._client is not None
        client = self.open(timeout_s)
        read = {
            "coil": client.read_coils,
            "discrete": client.read_discrete_inputs,
            "holding": client.read_holding_registers,
            "input": client.read_input_registers,
        }[table]
        try:
            if not self._has_ids:
                _drain_input(client, timeout_s)
            reply = read(address, count=count, device_id=unit)
        except (ConnectionException, OSError, termios.error):
            self.close()
            if was_open:  # Devices close idle connections, so a new one is tried once.
                return self._request(unit, table, address, count, timeout_s, pause_s)
            raise ConnectionBroken(
                f"the connection to {self.link} broke",
                "check the cable, and that no other client is using the device",
            ) from None
        except ModbusException:
            raise self._no_reply(unit, timeout_s) from None
        self._quiet_until = time.monotonic() + pause_s
        if reply.function_code & 0x7F != FUNCTION_CODES[table]:
            raise self._no_reply(unit, timeout_s)
        if reply.isError() and reply.exception_code in (FAILURE, BUSY):
            self._answering.add(unit)
            raise UnitFailed(f"unit {unit} at {self.link}", reply.exception_code)
        if reply.isError() and reply.exception_code not in REFUSALS:
            code = reply.exception_code
            cause, remedy = EXCEPTIONS.get(
                code, (f"gives the unusual Modbus exception {code}", RETRY)
            )
            raise NoReply(f"unit {unit} at {self.link} {cause}", remedy)
        # Bits come padded to whole bytes.
        words = [*map(int, reply.bits[:count])] if table in BIT_TABLES else list(reply.registers)
        if not reply.isError() and len(words) != count:
            raise self._no_reply(unit, timeout_s)
        self._answering.add(unit)
        return None if reply.isError() else words

    def _no_reply(self, unit: int, timeout_s: float) -> NoReply:
        link = self.link
        if not self._has_ids:
            self._late_until[unit] = time.monotonic() + timeout_s
        if isinstance(link, TcpLink):
            # The connection is kept if only an absent unit behind a gateway is silent.
            if unit in self._answering or not self._answering:
                self.close()
            remedy = "check the unit and the framing, and that no other client holds the device"
        else:
            line = f"{link.baud} baud 8{link.parity}{link.stop_bits}"
            remedy = f"check its power, the A and B wires, the unit and the line settings ({line})"
            remedy += f"; {other_reader_advice(link)}"
        return NoReply(f"no valid reply from unit {unit} at {link}", remedy)


def _drain_input(client: ModbusTcpClient | ModbusSerialClient, longest_s: float) -> None:
    """Discard any bytes that came unasked, and wait for the rest of their frame."""
    if client.socket is None:
        raise ConnectionResetError
    handle, wait_s, deadline = client.socket.fileno(), 0.0, time.monotonic() + longest_s
    while select.select([handle], [], [], wait_s)[0] and time.monotonic() < deadline:
        if not os.read(handle, 4096):
            raise ConnectionResetError
        wait_s = BETWEEN_FRAMES_S
