"""Shows orders in the terminal."""

from datetime import timedelta, tzinfo

from agent.cli.screen import COLOURS, Part, Screen
from agent.common.contract.pool import OrderStatus
from agent.common.report.formatting import plural

STYLES = {"refused": "red", "cancelled": "yellow", "running": "green"}


def headline(status: OrderStatus, zone: tzinfo | None = None) -> list[Part]:
    parts: list[Part] = [(status.id, "bold"), " ", (status.state, STYLES.get(status.state, ""))]
    if status.direction and status.start and status.end:
        parts += [": ", (status.direction, COLOURS[status.direction]), f" {status.power_kw:g} kW"]
        if 1970 < min(status.start, status.end).year <= max(status.start, status.end).year < 3000:
            start, end = status.start.astimezone(zone), status.end.astimezone(zone)
            parts.append(f", {start:%a %H:%M} to {end:%H:%M}")
    if status.assets:
        parts.append(f", {plural(status.assets, 'asset')}")
    if status.dropped:
        parts.append(f", {status.dropped} dropped out")
    if known := [each for each in status.delivered_kw if each is not None]:
        so_far = " so far" if status.state == "running" else ""
        extent = " to ".join(dict.fromkeys(f"{each:.1f}" for each in (min(known), max(known))))
        parts.append(f", delivered {extent} kW{so_far}")
    if status.reason:
        parts.append((f"; {status.reason}", "yellow"))
    return parts


def show(status: OrderStatus, zone: tzinfo) -> None:
    """Print an order's line, and its quarter hours once it has been settled."""
    screen = Screen()
    screen.line(*headline(status, zone))
    if status.measured_share is None or not status.start:
        return
    columns = {"planned": status.planned_kw, "delivered": status.delivered_kw}
    columns |= {name: each.delivered_kw for name, each in status.baselines.items()}
    screen.line(("kW   " + "".join(f" {name:>9}" for name in columns), "dim"), indent=2)
    for step, row in enumerate(zip(*columns.values(), strict=False)):
        start = (status.start + timedelta(seconds=step * status.step_s)).astimezone(zone)
        cells = (
            f" {kw or 0:{max(len(name), 9)}.1f}" for name, kw in zip(columns, row, strict=True)
        )
        screen.line(f"{start:%H:%M}", *cells, indent=2)
    rebound = "not known" if status.rebound_kwh is None else f"{status.rebound_kwh:.1f} kWh"
    note = "" if status.final else " More may still be reported."
    screen.line(
        f"Rebound {rebound}; {status.measured_share:.0%} of the sites measured.{note}", indent=2
    )
