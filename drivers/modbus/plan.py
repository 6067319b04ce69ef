"""Merges a profile's points into as few requests as the device allows."""

from dataclasses import dataclass

from drivers.profile import Point, Profile, Table


@dataclass(frozen=True)
class Request:
    table: Table
    address: int
    count: int
    points: dict[str, Point]


def plan(profile: Profile) -> list[Request]:
    limits = profile.modbus
    requests: list[Request] = []
    for name, point in sorted(profile.points.items(), key=lambda p: (p[1].table, p[1].address)):
        if requests and (last := requests[-1]).table == point.table:
            count = max(last.count, point.end - last.address)
            gap = point.address - last.address - last.count
            if gap <= limits.max_gap and count <= limits.max_words:
                requests[-1] = Request(last.table, last.address, count, last.points | {name: point})
                continue
        size = point.end - point.address
        requests.append(Request(point.table, point.address, size, {name: point}))
    return requests
