"""Reads the units behind one connection, and learns which requests each of them accepts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from drivers.device import Device, Raw, Reading, SerialLink, TcpLink
from drivers.errors import DeviceError
from drivers.modbus.codec import decode_registers, decode_values
from drivers.modbus.connection import Connection, NoReply
from drivers.profile import Modbus, Point, Profile, Table

if TYPE_CHECKING:
    from drivers.modbus.sunspec import Layout

MOST_PLANS = 128  # A limit is needed, because commands can ask for any unit.


@dataclass(frozen=True)
class Request:
    table: Table
    address: int
    count: int
    points: dict[str, Point]

    def split(self) -> list["Request"]:
        """Return one request for each span of registers in this one."""
        spans: dict[tuple[int, int], dict[str, Point]] = {}
        for name, point in self.points.items():
            spans.setdefault((point.start, point.end - point.start), {})[name] = point
        return [Request(self.table, *span, points) for span, points in spans.items()]


def plan_requests(registers: Mapping[str, Point], limits: Modbus) -> list[Request]:
    """Merge the registers into as few requests as the device's limits allow."""
    requests: list[Request] = []
    for name, point in sorted(registers.items(), key=lambda p: (p[1].table, p[1].start)):
        if requests and (last := requests[-1]).table == point.table:
            count = max(last.count, point.end - last.address)
            gap = point.start - last.address - last.count
            if gap <= limits.max_gap and count <= limits.max_words:
                requests[-1] = Request(last.table, last.address, count, last.points | {name: point})
                continue
        requests.append(Request(point.table, point.start, point.end - point.start, {name: point}))
    return requests


@dataclass
class _ReadPlan:
    profile: Profile
    requests: list[Request]
    layout: "Layout | None" = None
    closings: int = 0  # how often the connection had closed when the layout was found


class Bus:
    """Reads the Modbus units on one link. It is not thread-safe."""

    def __init__(self, link: TcpLink | SerialLink) -> None:
        self._connection = Connection(link)
        self._plans: dict[tuple[str, int], _ReadPlan] = {}

    def open(self, timeout_s: float) -> None:
        self._connection.open(timeout_s)

    def close(self) -> None:
        self._connection.close()

    def read(self, device: Device) -> Reading:
        """Return every point of the profile, with None for those that the device lacks."""
        key, profile = (device.name, device.unit), device.profile
        if len(self._plans) > MOST_PLANS:
            self._plans.clear()
        plan = self._plans.get(key)
        if plan is None or plan.profile != profile:
            requests = plan_requests(profile.registers, profile.modbus)
            plan = self._plans[key] = _ReadPlan(profile, requests)
        if profile.protocol == "sunspec":
            return self._read_sunspec(device, plan)
        raw = self._read_registers(device, plan.requests)
        if not raw and profile.modbus.either_table:
            plan.requests = plan_requests(
                profile.with_registers(table="holding").registers, profile.modbus
            )
            raw = self._read_registers(device, plan.requests)
        if not raw:
            del self._plans[key]
            raise DeviceError(
                f"unit {device.unit} at {device.link} has none of the profile's registers",
                f"check that {profile.name} is the right profile, and the unit",
            )
        return Reading(decode_values(profile, raw), raw)

    def _read_sunspec(self, device: Device, plan: _ReadPlan) -> Reading:
        from drivers.modbus.sunspec import discover, timeout_at

        key, profile = (device.name, device.unit), device.profile

        def probe(address: int, count: int) -> list[int] | None:
            timing = timeout_at(address, device.timeout_s), profile.modbus.pause_s
            return self._connection.probe(device.unit, "holding", address, count, *timing)

        is_due = plan.layout and plan.layout.count_poll()
        if plan.layout is None or is_due or plan.closings != self._connection.closings:
            layout = discover(probe, plan.layout)
            if layout is None:
                raise DeviceError(
                    f"unit {device.unit} at {device.link} has no SunSpec model that is of use",
                    "check the unit; flexcast scan tries the usual ones",
                )
            plan.requests = plan_requests(layout.registers, profile.modbus)
            plan.layout, plan.closings = layout, self._connection.closings
        timeout_s = max(timeout_at(each.address, device.timeout_s) for each in plan.requests)
        raw = self._read_registers(replace(device, timeout_s=timeout_s), plan.requests)
        found = plan.layout.values(decode_registers(plan.layout.registers, raw))
        if found is None:
            del self._plans[key]
            raise DeviceError(
                f"the SunSpec models of unit {device.unit} at {device.link} have moved",
                "wait for the next poll, which finds them again",
            )
        values = {name: found.get(name) for name in profile.points}
        return Reading(values, raw, plan.layout.note, discovery=plan.layout.replies)

    def _read_registers(self, device: Device, requests: list[Request]) -> dict[str, Raw]:
        """Send the requests. Split or postpone those that fail, so that they block no others."""
        raw: dict[str, Raw] = {}
        index = 0
        while index < len(requests):
            request = requests[index]
            try:
                words = self._ask(device, request.table, request.address, request.count)
            except NoReply:
                requests.append(requests.pop(index))
                if raw:
                    break
                raise
            if words is None and len(singles := request.split()) > 1:
                requests[index : index + 1] = singles
                continue
            for name, point in request.points.items() if words else ():
                own = slice(point.start - request.address, point.end - request.address)
                raw[name] = Raw(request.table, point.start, (words or [])[own])
            index += 1
        return raw

    def _ask(self, device: Device, table: Table, address: int, count: int) -> list[int] | None:
        pause_s = device.profile.modbus.pause_s
        return self._connection.read(device.unit, table, address, count, device.timeout_s, pause_s)
