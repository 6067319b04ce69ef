"""Merges registers into as few requests as the device allows."""

from collections.abc import Mapping
from dataclasses import dataclass

from drivers.point import Point, Table
from drivers.profile import Modbus


@dataclass(frozen=True)
class Request:
    table: Table
    address: int
    count: int
    points: dict[str, Point]

    def split(self) -> list["Request"]:
        """One for each span of registers."""
        spans: dict[tuple[int, int], dict[str, Point]] = {}
        for name, point in self.points.items():
            spans.setdefault((point.start, point.end - point.start), {})[name] = point
        return [Request(self.table, *span, points) for span, points in spans.items()]


def plan(registers: Mapping[str, Point], limits: Modbus) -> list[Request]:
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
