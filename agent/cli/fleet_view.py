"""Shows a pool's summary in the terminal."""

import sys
from collections import Counter
from datetime import timedelta

import click

from agent.aggregator.records import DIRECTIONS
from agent.aggregator.summary import Summary
from agent.cli.order_view import headline
from agent.cli.screen import COLOURS, COLUMNS, MARGIN, Part, Screen, coarser, show_chart, sparkline
from agent.common.contract.pool import Block, Counts, PoolShift
from agent.common.report.formatting import plural
from forecasting.core.time import HOUR_S, STEP_S

MOST_ROWS = 6
LEADING_SERIES = ("grid.power_kw", "home.load_kw")


def refresh(summary: Summary) -> None:
    """Redraw the screen on a terminal, or print one line if the output is a log."""
    if sys.stdout.isatty():
        Screen().clear()
        show(summary)
    else:
        time = summary.flexibility.issued.astimezone()
        problems = [f"{each.message}; {each.remedy}" for each in summary.problems]
        states = Counter(each.state for each in summary.orders if not each.final)
        orders = [f"{plural(count, 'order')} {state}" for state, count in states.items()]
        click.echo(". ".join([f"{time:%Y-%m-%d %H:%M:%S} {_counts(summary)}", *problems, *orders]))


def show(summary: Summary) -> None:
    screen, offer = Screen(), summary.flexibility
    screen.line((f"Pool {summary.pool}", "bold"), f" at {offer.issued.astimezone():%a %H:%M:%S %Z}")
    screen.line(_counts(summary))
    for problem in summary.problems:
        screen.line((problem.message, "yellow"), f"; {problem.remedy}")
    if not summary.sites:
        screen.line("No site has been heard; check the broker, and what this login may read.")
    _attention(screen, summary)
    _forecast(screen, summary)
    if offer.sites:
        start = offer.start.astimezone() + timedelta(seconds=STEP_S)
        screen.heading(f"From {start:%H:%M}: firm (expected) kW of {plural(offer.sites, 'site')}")
        for reduce, increase in zip(offer.reduce, offer.increase, strict=True):
            parts: list[Part] = [f"for {_length(reduce)}".rjust(MARGIN - 1)]
            for direction, shift in (("reduce", reduce), ("increase", increase)):
                powers = f" {shift.firm_kw[1]:.1f} ({shift.power_kw[1]:.1f})"
                parts += [(f" {direction}", COLOURS[direction]), powers.ljust(22)]
            screen.line(*parts)
    _blocks(screen, offer.blocks)
    if summary.orders:
        screen.heading("Orders")
    for order in summary.orders[:MOST_ROWS]:
        screen.line(*headline(order), indent=2)
    if (more := len(summary.orders) - MOST_ROWS) > 0:
        screen.line((f"and {more} more; --json lists them", "dim"), indent=2)


def _blocks(screen: Screen, blocks: list[Block]) -> None:
    if not any(each.firm_kw for each in blocks):
        return
    starts = sorted({each.start for each in blocks})[:MOST_ROWS]
    powers_kw = {(each.direction, each.start): each.firm_kw for each in blocks}
    screen.heading("Blocks: kW in every quarter hour")
    times = "".join(f"{start.astimezone():%a %H:%M}".rjust(11) for start in starts)
    screen.line(("from".rjust(MARGIN - 1) + times, "dim"))
    for direction in DIRECTIONS:
        cells = (f"{powers_kw.get((direction, start), 0):11.1f}" for start in starts)
        screen.line((direction.rjust(MARGIN - 1), COLOURS[direction]), *cells)


def _counts(summary: Summary) -> str:
    names = [n for n in Counts.__struct_fields__[1:] if getattr(summary, n) or n == "online"]
    parts = (f"{getattr(summary, name):,} {name.replace('_', ' ')}" for name in names)
    return ", ".join([plural(summary.sites, "site"), *parts])


def _length(shift: PoolShift) -> str:
    hours, rest_s = divmod(shift.duration_s, HOUR_S)
    return f"{shift.duration_s // 60}m" if rest_s else f"{hours}h"


def _attention(screen: Screen, summary: Summary) -> None:
    if summary.attention:
        screen.heading("Needs attention")
    shown = summary.attention
    if len(shown) > MOST_ROWS:  # Show one of each kind first, so that a common one hides none.
        firsts = list({each.concern: each for each in reversed(shown)}.values())[::-1]
        shown = [*firsts, *(each for each in shown[: 2 * MOST_ROWS] if each not in firsts)]
    for each in shown[:MOST_ROWS]:
        concern = each.concern.replace("_", " ")
        screen.line(f"{each.name:15} ", (f"{concern:15}", "yellow"), each.detail, indent=2)
    if (more := len(summary.attention) - MOST_ROWS) > 0:
        screen.line((f"and {more} more; --json lists all", "dim"), indent=2)


def _forecast(screen: Screen, summary: Summary) -> None:
    name = next((n for n in (*LEADING_SERIES, *summary.forecast) if n in summary.forecast), None)
    if name is None:
        return
    each = summary.forecast[name]
    basis = f"{each.correlation_basis} correlation {each.correlation:g}"
    screen.heading(f"{name} of {plural(each.sites, 'site')}, {basis}")
    show_chart(screen, each.mean, each.quantiles["q95"], each.unit, each.start.astimezone(), 4)
    offer = summary.flexibility
    for label, shifts in (("reduce", offer.reduce), ("increase", offer.increase)):
        shift = min(shifts, key=lambda one: abs(one.duration_s - HOUR_S))
        if any(shift.firm_kw):
            title = f"{label} {_length(shift)} ".rjust(MARGIN)
            line = sparkline(coarser(shift.firm_kw, COLUMNS))
            screen.line((title, "dim"), (line, COLOURS[label]))
