"""Reads the units behind one connection, and learns which requests each of them accepts."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from drivers.codec import decode_registers, decode_values
from drivers.device import Device, Raw, Reading, SerialLink, TcpLink
from drivers.errors import DeviceError
from drivers.modbus.connection import NoReply
from drivers.modbus.tolerant import TolerantConnection
from drivers.profile import BIT_TABLES, Modbus, Point, Profile, Table

if TYPE_CHECKING:
    from drivers.modbus.sunspec import Layout

MOST_PLANS = 128  # A limit is needed, because commands can ask for any unit.
RARE_PERIOD_S = 60.0


@dataclass(frozen=True)
class Request:
    table: Table
    address: int
    count: int
    points: dict[str, Point]
    unit: int | None = None  # None for the device's own

    def split(self) -> list["Request"]:
        """Return one request for each span of registers in this one."""
        spans: dict[tuple[int, int], dict[str, Point]] = {}
        for name, point in self.points.items():
            spans.setdefault((point.start, point.end - point.start), {})[name] = point
        return [Request(self.table, *span, points, self.unit) for span, points in spans.items()]


def plan_requests(registers: Mapping[str, Point], limits: Modbus) -> list[Request]:
    """Merge the registers into as few requests as the device's limits allow."""

    def order(name: str) -> tuple[int, bool, str, int]:
        # Other units and bits come last, since a device that lacks them may stay silent.
        point = registers[name]
        unit = -1 if point.unit is None else point.unit
        return unit, point.table in BIT_TABLES, point.table, point.start

    requests: list[Request] = []
    for name in sorted(registers, key=order):
        point = registers[name]
        own = Request(point.table, point.start, point.end - point.start, {name: point}, point.unit)
        if requests and (merged := _merge(requests[-1], own, limits)):
            requests[-1] = merged
        else:
            requests.append(own)
    return requests


def _merge(first: Request, second: Request, limits: Modbus) -> Request | None:
    if (first.unit, first.table) != (second.unit, second.table):
        return None
    points = first.points | second.points
    count = max(first.count, second.address + second.count - first.address)
    if count > limits.max_words or second.address - first.address - first.count > limits.max_gap:
        return None
    if any(point.alone and point.end - point.start < count for point in points.values()):
        return None
    return replace(first, count=count, points=points)


@dataclass
class _ReadPlan:
    profile: Profile
    requests: list[Request] = field(default_factory=list)
    rare_registers: dict[str, Point] = field(default_factory=dict)
    rare_requests: list[Request] = field(default_factory=list)
    rare_raw: dict[str, Raw] = field(default_factory=dict)  # their latest replies
    rare_due: float = 0.0
    layout: "Layout | None" = None
    ratings: dict[str, Point] = field(default_factory=dict)  # read beside the layout's registers
    closings: int = 0  # how often the connection had closed when the layout was found

    def cover(self, registers: Mapping[str, Point]) -> None:
        rare = {name: point for name, point in registers.items() if point.rare}
        regular = {name: point for name, point in registers.items() if not point.rare}
        self.requests = plan_requests(regular, self.profile.modbus)
        # A SunSpec unit is planned anew after each silence, which a rare request may have caused.
        if rare != self.rare_registers:
            self.rare_registers, self.rare_requests = rare, plan_requests(rare, self.profile.modbus)
            self.rare_raw, self.rare_due = {}, 0.0


class Bus:
    """Reads the Modbus units on one link. It is not thread-safe."""

    def __init__(
        self, link: TcpLink | SerialLink, connection: TolerantConnection | None = None
    ) -> None:
        self._connection = connection or TolerantConnection(link)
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
            plan = self._plans[key] = _ReadPlan(profile)
            plan.cover(profile.registers)
        self._connection.connect_wait_s = profile.modbus.connect_wait_s
        if profile.protocol == "sunspec":
            return self._read_sunspec(device, plan)
        raw = self._read_planned(device, plan)
        has_registers = any(each.words and each.table not in BIT_TABLES for each in raw.values())
        if profile.modbus.either_table and not has_registers:
            plan.cover(profile.in_other_table().registers)
            raw = self._read_planned(device, plan)
        if not any(each.words for each in raw.values()):
            del self._plans[key]
            raise DeviceError(
                f"unit {device.unit} at {device.link} has none of the profile's registers",
                f"check that {profile.name} is the right profile, and the unit",
            )
        return Reading(decode_values(profile, raw), raw)

    def _read_sunspec(self, device: Device, plan: _ReadPlan) -> Reading:
        from drivers.modbus.sunspec import discover, timeout_at
        from drivers.modbus.sunspec_ratings import rating_registers, ratings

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
            plan.ratings = rating_registers(layout)
            plan.cover(layout.registers | plan.ratings)
            plan.layout, plan.closings = layout, self._connection.closings
        timeout_s = max(timeout_at(each.address, device.timeout_s) for each in plan.requests)
        raw = self._read_planned(replace(device, timeout_s=timeout_s), plan)
        found = plan.layout.values(decode_registers(plan.layout.registers, raw))
        if found is None:
            del self._plans[key]
            raise DeviceError(
                f"the SunSpec models of unit {device.unit} at {device.link} have moved",
                "wait for the next poll, which finds them again",
            )
        if found.get("soc_pct") is not None:
            found |= ratings(decode_registers(plan.ratings, raw))
        values = {name: found.get(name) for name in profile.points}
        return Reading(values, raw, plan.layout.note, discovery=plan.layout.replies)

    def _read_planned(self, device: Device, plan: _ReadPlan) -> dict[str, Raw]:
        raw = self._read_registers(device, plan.requests, has_answered=False)
        if (now := time.monotonic()) >= plan.rare_due:
            plan.rare_raw = self._read_registers(device, plan.rare_requests, has_answered=bool(raw))
            plan.rare_due = now + RARE_PERIOD_S
        return raw | plan.rare_raw

    def _read_registers(
        self, device: Device, requests: list[Request], *, has_answered: bool
    ) -> dict[str, Raw]:
        """Send the requests. Split or postpone those that fail, so that they block no others."""
        raw: dict[str, Raw] = {}
        silent: set[int | None] = set()
        index = 0
        while index < len(requests):
            request = requests[index]
            if request.unit in silent:
                index += 1
                continue
            try:
                words = self._ask(
                    device, request.table, request.address, request.count, request.unit
                )
            except NoReply:
                requests.append(requests.pop(index))
                if not (raw or has_answered):
                    raise
                silent.add(request.unit)
                continue
            if words is None and len(singles := request.split()) > 1:
                requests[index : index + 1] = singles
                continue
            for name, point in request.points.items():
                if words or point.if_refused is not None:
                    own = slice(point.start - request.address, point.end - request.address)
                    raw[name] = Raw(request.table, point.start, (words or [])[own])
            index += 1
        return raw

    def _ask(
        self, device: Device, table: Table, address: int, count: int, unit: int | None = None
    ) -> list[int] | None:
        unit, pause_s = device.unit if unit is None else unit, device.profile.modbus.pause_s
        return self._connection.read(unit, table, address, count, device.timeout_s, pause_s)
