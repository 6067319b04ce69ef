"""Tells the demo's story in the terminal, in under 60 lines."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from agent.cli.screen import Screen, coarser, sparkline, time_axis
from agent.common.report.formatting import Table
from agent.demo.sale import Sale
from agent.demo.story import (
    NAMES,
    NOTHING_TO_SELL,
    Story,
    best_offers,
    describe_comfort,
    describe_settlement,
    sale_events,
    shown_period,
)
from forecasting.core.time import HOUR_S, STEP_S

INDENT, LABEL, COLUMNS = 2, 14, 48
LOWEST_TOP_KW = 1.0  # Otherwise a device that only stands by would fill its row.
CHARTED = ("home.load_kw", "pv.power_kw", "boiler.power_kw", "heat_pump.power_kw", "car.power_kw")


def show_story(screen: Screen, story: Story) -> None:
    screen.heading("1. This home")
    screen.line(story.home, indent=INDENT)
    screen.heading(f"2. {story.learnt.title}")
    _show_facts(screen, story.learnt)
    screen.heading("3. Its next 48 hours")
    _show_forecasts(screen, story)
    _show_offers(screen, best_offers(story))
    if not (sale := story.sale):
        screen.line(NOTHING_TO_SELL, indent=INDENT)
        return
    events = sale_events(story, sale)
    screen.heading(f"5. {events.title}")
    _show_facts(screen, events)
    screen.line()
    _show_tank(screen, sale)
    screen.line(describe_comfort(sale), indent=INDENT)
    screen.heading("6. The delivery is settled")
    screen.line(describe_settlement(story, sale), indent=INDENT)


def show_page(screen: Screen, page: Path) -> None:
    screen.line()
    screen.line("The same with charts, for a browser: ", (str(page), "bold"))


def _show_facts(screen: Screen, facts: Table) -> None:
    for name, text in facts.rows:
        screen.line((name.ljust(LABEL), "dim"), text, indent=INDENT)


def _show_curve(
    screen: Screen, name: str, values: Sequence[float], top: float, remark: str, colour: str
) -> None:
    curve = sparkline([*values, max(top, *values)])[:-1]
    screen.line((name.ljust(LABEL), "dim"), (curve, colour), remark, indent=INDENT)


def _show_forecasts(screen: Screen, story: Story) -> None:
    for series in CHARTED:
        forecast = story.published.forecasts[series]
        hourly = coarser(forecast.mean, COLUMNS)
        sums = f"{max(hourly):4.1f} kW{sum(forecast.mean) * STEP_S / HOUR_S:5.0f} kWh"
        _show_curve(screen, NAMES[series.partition(".")[0]], hourly, LOWEST_TOP_KW, sums, "cyan")
    axis = time_axis(forecast.start.astimezone(story.zone), COLUMNS)
    axis = re.sub(r"\|(?!12|\w{3})\w*$", "", axis)  # A mark that is cut off would run into "peak".
    screen.line((f"{axis:{COLUMNS}}{'peak':>7}{'in all':>9}", "dim"), indent=INDENT + LABEL)


def _show_offers(screen: Screen, offers: Table) -> None:
    def cells(name: str, way: str, when: str, *powers: str) -> str:
        return f"{name:{LABEL}}{way:11}{when:19}" + "".join(f"{each:>10}" for each in powers)

    screen.heading(f"4. {offers.title}")
    screen.line(offers.note, indent=INDENT)
    if offers.rows:
        screen.line((cells(*offers.header), "dim"), indent=INDENT)
    for row in offers.rows:
        screen.line(cells(*row), indent=INDENT)


def _show_tank(screen: Screen, sale: Sale) -> None:
    """Draw the heater's forecast and its power around the activation, and mark the signal."""
    first_s, last_s = shown_period(sale)
    edges = np.linspace(first_s, last_s, COLUMNS + 1)
    middles, states = (edges[1:] + edges[:-1]) / 2, sale.states
    times = [each.time_s for each in states]
    used = np.cumsum([0, *(each.power_kw * each.length_s for each in states[:-1])])
    measured = (np.diff(np.interp(edges, times, used)) / np.diff(edges)).tolist()
    usual = np.nan_to_num(sale.usual_kw(middles)).tolist()
    top_kw = max(LOWEST_TOP_KW, *measured, *usual)
    _show_curve(screen, "Forecast", usual, top_kw, " if left alone", "cyan")
    _show_curve(screen, "Heater", measured, top_kw, f" up to {max(measured):.1f} kW", "magenta")

    start, end = sale.delivery.start, sale.delivery.end
    before, until = (int((middles < each.timestamp()).sum()) for each in (start, end))
    state = "off" if sale.window.direction == "reduce" else "on"
    span = " " * before + f"|{state.center(until - before - 2, '-')}|"
    screen.line(("Relay".ljust(LABEL), "dim"), span, indent=INDENT)
