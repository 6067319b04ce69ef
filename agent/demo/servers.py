"""Modbus TCP servers on loopback that show given values, laid out by a profile."""

import asyncio
import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from drivers.codec import encode
from drivers.device import Values
from drivers.modbus.bus import plan_requests
from drivers.profile import Point, Profile, Type

UNSIGNED: dict[int, Type] = {16: "uint16", 32: "uint32", 64: "uint64"}

# Otherwise pymodbus prints every request for an absent unit onto the demo's screen.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)


class SimulatedDevice:
    """A device whose registers show whatever is put into `values`."""

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self.values: Values = {}
        self.port = 0

    def model(self) -> SimDevice:
        blocks = [
            SimData(each.address, count=each.count, datatype=DataType.REGISTERS, readonly=True)
            for each in plan_requests(self.profile.registers, self.profile.modbus)
        ]
        return SimDevice(self.profile.modbus.unit, blocks, action=self._fill)

    async def _fill(
        self, _code: int, first: int, _address: int, _count: int, registers: list[int], _new: object
    ) -> None:
        values = self.values
        for name, point in self.profile.registers.items():
            registers[point.address - first : point.end - first] = _encode(point, values.get(name))


def _encode(point: Point, value: float | None) -> list[int]:
    """Return the registers for a value, or the device's own mark for a missing one."""
    if value is None:
        if "float" in point.type:
            value = point.missing[0] * point.scale if point.missing else math.nan
        else:
            bits = 16 * point.size
            sentinel = int(point.missing[0]) % (1 << bits) if point.missing else 0
            return encode(Point(0, UNSIGNED[bits], word_order=point.word_order), sentinel)
    return encode(point, value)


@contextmanager
def serving(devices: list[SimulatedDevice]) -> Iterator[None]:
    """Serve each device on a free port during the block, and set its `port`."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()

    async def listen(device: SimulatedDevice) -> ModbusTcpServer:
        server = ModbusTcpServer(device.model(), address=("127.0.0.1", 0))
        await server.serve_forever(background=True)
        assert isinstance(server.transport, asyncio.Server)
        device.port = server.transport.sockets[0].getsockname()[1]
        return server

    servers = [asyncio.run_coroutine_threadsafe(listen(each), loop).result() for each in devices]
    try:
        yield
    finally:
        for server in servers:
            asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result()  # type: ignore[no-untyped-call]
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
