"""One lasting connection to a host or serial line, shared by the units behind it."""

import logging
import termios
import time

from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException

from drivers.device import Device, Link, TcpLink, Values
from drivers.errors import DeviceFault
from drivers.modbus.codec import decode
from drivers.modbus.plan import Request, plan
from drivers.modbus.ports import open_serial, open_socket

# Exception codes by which a device says that it has no such register.
NO_SUCH_REGISTER = (1, 2, 3)

# It logs every lost frame. Failures are reported through DeviceFault instead.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)


class Bus:
    """Not thread-safe: one thread owns it."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._client: ModbusTcpClient | ModbusSerialClient | None = None
        self._quiet_until = 0.0

    def open(self, timeout_s: float) -> ModbusTcpClient | ModbusSerialClient:
        link = self._link
        if self._client is None:
            if isinstance(link, TcpLink):
                tcp = ModbusTcpClient(link.host, port=link.port, retries=0)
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
        if client is not None:
            client.close()  # type: ignore[no-untyped-call]

    def read(self, device: Device) -> Values:
        """Every point of the profile; None for one that the device lacks."""
        values: Values = dict.fromkeys(device.profile.points)
        answers = [(request, self._ask(device, request)) for request in plan(device.profile)]
        if all(words is None for _, words in answers):
            raise DeviceFault(
                f"unit {device.unit} at {self._link} has none of the profile's registers",
                f"check that {device.profile.name} is the right profile, and the unit",
            )
        for request, words in answers:
            if words is None:
                continue
            for name, point in request.points.items():
                own = slice(point.address - request.address, point.end - request.address)
                values[name] = decode(point, words[own])
        return values

    def _ask(self, device: Device, request: Request, *, retry: bool = True) -> list[int] | None:
        time.sleep(max(0.0, self._quiet_until - time.monotonic()))
        was_open = self._client is not None
        client = self.open(device.timeout_s)
        is_input = request.table == "input"
        read = client.read_input_registers if is_input else client.read_holding_registers
        try:
            reply = read(request.address, count=request.count, device_id=device.unit)
        except (ConnectionException, OSError, termios.error):
            self.close()
            if was_open and retry:  # devices close idle connections
                return self._ask(device, request, retry=False)
            raise DeviceFault(
                f"the connection to {self._link} broke",
                "check the cable, and that no other client is using the device",
            ) from None
        except ModbusException:
            raise self._silence(device) from None
        self._quiet_until = time.monotonic() + device.profile.modbus.pause_s
        if reply.isError() and reply.exception_code in NO_SUCH_REGISTER:
            return None
        if reply.isError():
            raise DeviceFault(
                f"unit {device.unit} at {self._link} gives Modbus exception {reply.exception_code}",
                "check the unit, and the wiring behind a gateway",
            )
        if len(reply.registers) != request.count:
            raise self._silence(device)
        return list(reply.registers)

    def _silence(self, device: Device) -> DeviceFault:
        """Also makes sure that a late reply is not taken for the next request's."""
        link = self._link
        if isinstance(link, TcpLink):
            self.close()
            remedy = "check the unit, and that no other client holds the device"
        else:
            # RTU frames carry no id. Whatever arrives meanwhile is flushed before the next send.
            self._quiet_until = time.monotonic() + device.timeout_s
            line = f"{link.baud} baud 8{link.parity}{link.stop_bits}"
            remedy = f"check its power, the A and B wires, the unit and the line settings ({line})"
        return DeviceFault(f"no valid reply from unit {device.unit} at {link}", remedy)
