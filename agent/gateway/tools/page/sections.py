"""Builds the status page from plain values. Each section can also stand on another page."""

import re
from collections.abc import Iterable
from datetime import datetime

import numpy as np

from agent.common.contract.site import Problem, Window
from agent.common.report.charts import Axis, Line, chart, time_axis
from agent.common.report.formatting import NOTHING, Table, Verdict, amount, percent, plural
from agent.common.report.markup import (
    Html,
    bullets,
    join,
    opening,
    page,
    section,
    side_by_side,
    table,
    tag,
    tiles,
)
from agent.common.units import list_values
from agent.gateway.pipeline.description import HOME_LOAD
from agent.gateway.tools.page.values import SiteView
from forecasting.core.arrays import Floats, known_mean
from forecasting.core.time import DAY_S, HOUR_S, STEP_H, STEP_S

IDLE_KW = 0.1
PER_HOUR = HOUR_S // STEP_S
KIND_NAMES = {
    "grid": "Power from the grid",
    "boiler": "Water heater",
    "heat_pump": "Heat pump",
    "pv": "Solar power",
    "battery": "Battery charging",
    "ev": "Car charging",
}
WAYS = {"reduce": "use less", "increase": "use more"}
WAY_COLOURS = {"reduce": "c2", "increase": "c1"}
PROBE_COLOURS = ("c4", "c2", "c1", "c3")  # from the bottom up
LEARNT = {
    "standing_loss_w": ("Heat lost while idle", "W"),
    "cold_water_c": ("Cold water", "°C"),
    "setpoint_c": ("Switches off at", "°C"),
    "band_k": ("Cools before reheating", "K"),
}


def status_page(view: SiteView) -> str:
    report = view.report
    parts = (
        summary(view),
        week_section(view),
        tank_section(view),
        outlook_section(view),
        controllers_section(view),
        record_section(view),
        support_section(view),
    )
    return page("status", report.site, report.site, f"Times are in {view.zone}.", *parts)


def summary(view: SiteView) -> Html:
    report, measured = view.report, view.week.measured
    headline = {
        "online": f"{report.site} is healthy",
        "degraded": f"{report.site} has {plural(len(report.problems), 'problem')}",
        "offline": f"The agent of {report.site} is not running",
    }[report.state]
    about = [
        "flexcast reads this home's devices, forecasts their next 48 hours,",
        "and offers to move what nobody would notice.",
    ]
    sums = {}
    for name in _named(view, "grid"):
        if (grid := measured.get(f"{name}.power_kw")) is not None:
            sums["Taken from the grid"] = _energy([np.maximum(grid, 0)])
            if (grid < 0).any():
                sums["Fed into the grid"] = _energy([np.maximum(-grid, 0)])
    for title, kind, quantity in (
        ("Solar yield", "pv", "power_kw"),
        ("Hot water drawn", "boiler", "draw_kw"),
    ):
        sums[title] = _energy(measured.get(f"{name}.{quantity}") for name in _named(view, kind))
    when = f"{_local(view, report.time):%A %Y-%m-%d %H:%M}" if report.time else ""
    scope = f"The state is that of {when}" if when else "The agent has not run yet"
    if set(sums.values()) - {NOTHING}:
        scope += ". The sums are of what was measured in the last week"
    return opening(Verdict(headline, about), scope, sums, _advice(report.problems))


def _advice(problems: list[Problem]) -> list[str]:
    return [
        join(tag("b", f"{each.subject}: "), f"{each.message}. To do: {each.remedy}")
        for each in problems
    ]


def _energy(powers: Iterable[Floats | None]) -> str:
    known = [each for each in powers if each is not None and np.isfinite(each).any()]
    return amount(float(np.nansum(known)) * STEP_H, "kWh") if known else NOTHING


def week_section(view: SiteView) -> Html:
    charts = [_past_chart(view, series) for series in _powers(view, view.week.measured)]
    about = (
        "What was measured, against the first forecast of each day. All lines are hourly means. "
    )
    about += "Nine quarter hours in ten are expected within the band."
    if not charts:
        about = "Nothing has been measured yet. The first values come after a quarter of an hour."
    elif not view.week.forecast:
        about = "What was measured, as hourly means. No forecast is kept for these days."
    return section("week", "The last week", about, *charts[:1], side_by_side(*charts[1:]))


def _past_chart(view: SiteView, series: str) -> Html:
    measured, x = view.week.measured[series], _past_times(view)
    label = "worked out" if series.endswith(".draw_kw") else "measured"
    lines, about = [Line(label, "measured", x, _hourly(measured))], ""
    if (forecast := view.week.forecast.get(series)) is not None:
        mean, low, high = map(_hourly, forecast)
        lines[:0] = Line("90% band", "c0.outer", x, low, high), Line("forecast", "c0", x, mean)
        if (both := np.isfinite(measured + forecast[0])).any():
            net = " net" * bool(np.nanmin(measured) < -IDLE_KW)
            about = (
                f"{_energy([measured[both]])}{net} against {_energy([forecast[0][both]])} forecast"
            )
    return chart(_title(view, series), "kW", lines, _past_axis(view), about=about)


def tank_section(view: SiteView) -> Html:
    parts = []
    for name in _named(view, "boiler"):
        parts += _tank_chart(view, name)
        if _is_known(view.week.measured.get(series := f"{name}.draw_kw")):
            parts.append(_past_chart(view, series))
    about = "No meter counts the hot water. Its heat is worked out from the probes and the heater."
    return section("tank", "Hot water", about, *parts) if parts else join()


def _tank_chart(view: SiteView, name: str) -> list[Html]:
    measured, axis = view.week.measured, _past_axis(view)
    x = np.array(view.week.starts) + STEP_S / 2
    pattern = re.compile(rf"{name}\.tank_(\d+)_c")
    numbers = sorted(int(m[1]) for s in measured if (m := pattern.fullmatch(s)))
    probes = [(n, y) for n in numbers if _is_known(y := measured[f"{name}.tank_{n}_c"])]
    if not probes:
        stored = measured.get(f"{name}.stored_kwh")
        if stored is None or not _is_known(stored):
            return []
        title = _distinct(view, name, "Heat in the tank")
        return [chart(title, "kWh", [Line("", "c1", x, stored)], axis)]
    lines = []
    if comfort_c := getattr(view.assets[name], "comfort_c", None):
        ends = np.array([axis.low, axis.high])
        lines.append(Line("warm enough at the top", "guide", ends, np.full(2, comfort_c)))
    places = {0: "lowest probe", len(probes) - 1: "top probe"} if len(probes) > 1 else {0: "probe"}
    for rank, (number, values) in enumerate(probes):
        colour = PROBE_COLOURS[round(rank / max(len(probes) - 1, 1) * (len(PROBE_COLOURS) - 1))]
        lines.append(Line(places.get(rank, f"probe {number}"), colour, x, values))
    return [chart(_distinct(view, name, "Temperatures in the tank"), "°C", lines, axis)]


def outlook_section(view: SiteView) -> Html:
    report = view.report
    if not report.forecasts:
        return section("outlook", "The next 48 hours", "The agent has made no forecast yet.")
    about = "A shaded column is an offer: a time in which a device could use less or more."
    qualities = {each.quality for each in report.forecasts.values()}
    if qualities & {"prior", "learning"}:
        about += " The agent is still learning this home, which takes two weeks."
    if "stale" in qualities:
        about += " A device is silent, so some forecasts rest on old readings."
    title = "The last forecast and offers" if report.state == "offline" else "The next 48 hours"
    offers = _offers_tables(view) if report.windows else []
    return section("outlook", title, about, forecast_charts(view), *offers)


def forecast_charts(view: SiteView) -> Html:
    names = [series for series in view.report.forecasts if series.endswith("_kw")]
    return side_by_side(*(_coming_chart(view, series) for series in _in_order(view, names)))


def _coming_chart(view: SiteView, series: str) -> Html:
    latest, banded = view.report.forecasts[series], view.outlook.get(series)
    start_s = banded.start_s if banded else latest.start.timestamp()
    mean = np.array(banded.mean if banded else latest.mean)
    x = start_s + STEP_S * (np.arange(len(mean)) + 0.5)
    lines = [Line("forecast", "c0", x, mean)]
    if banded:
        lines.insert(
            0, Line("90% band", "c0.outer", x, np.array(banded.low), np.array(banded.high))
        )
    edges = [each for line in lines for each in (line.y, line.upper) if each is not None]
    y = Axis.around(np.concatenate(edges), from_zero=True)
    axis = time_axis(start_s, start_s + len(mean) * STEP_S, view.zone)
    asset, _, quantity = series.partition(".")
    windows = view.report.windows.get(asset, []) if quantity == "power_kw" else []
    for way, colour in WAY_COLOURS.items():
        # A gap after each window keeps it apart from the next.
        times = [
            (w.start.timestamp(), w.end.timestamp(), np.nan) for w in windows if w.direction == way
        ]
        if times:
            at = np.clip(np.ravel(times), axis.low, axis.high)
            low, high = np.full(len(at), y.low), np.full(len(at), y.high)
            lines.insert(0, Line(f"could {WAYS[way]}", f"{colour}.inner", at, low, high))
    return chart(_title(view, series), "kW", lines, axis, y)


def _offers_tables(view: SiteView) -> list[Html]:
    def row(window: Window) -> list[str]:
        start, end = _local(view, window.start), _local(view, window.end)
        powers = (
            NOTHING if kw is None else f"{kw:.2f} kW" for kw in (window.power_kw, window.firm_kw)
        )
        name = f"{start:%a %H:%M} to {end:%H:%M}, {WAYS[window.direction]}"
        return [name, *powers, f"{window.shift_kwh:.1f} kWh"]

    header, tables = ["", "Expected", "Firm", "Energy moved"], []
    for asset, windows in view.report.windows.items():
        if rows := [row(each) for each in sorted(windows, key=lambda each: each.start)]:
            tables.append(
                table(Table(f"Offers: {_title(view, f'{asset}.power_kw')}", header, rows))
            )
    note = "The firm power is the part of the expected power on which a buyer can count."
    if not tables:
        note = "Nothing is worth offering now. A new site begins to offer after its first days."
    return [tag("div.offers", *tables), tag("p.note", note)]


def controllers_section(view: SiteView) -> Html:
    rows = []
    for asset, found in view.report.controllers.items():
        words = "Its days do not tell yet."
        if found.description and found.certainty:
            words = f"It {found.description} ({percent(found.certainty, 0)} sure)."
        elif found.description:
            words = f"Until its days tell otherwise, it is assumed that it {found.description}."
        rows.append([asset, words])
    tables = [table(Table("", [], rows))] if rows else []
    for asset in _named(view, "boiler"):
        learnt = view.report.learnt.get(asset, {})
        facts = {t: f"{learnt[key]:g} {unit}" for key, (t, unit) in LEARNT.items() if key in learnt}
        if facts:
            tables.append(tag("div.table", tag("h3", f"Learnt of {asset}"), tiles(facts)))
    about = "The agent finds this out by watching. It never changes a device's settings."
    return section("controllers", "How each device is run", about, *tables) if tables else join()


def record_section(view: SiteView) -> Html:
    rows = [
        [f"{asset}: {WAYS[way]}", f"{s.tried:,}", percent(s.hold_kept, 1), percent(s.firm_kept, 1)]
        for asset, both in view.report.offers.items()
        for way, s in (("reduce", both.reduce), ("increase", both.increase))
        if s.tried
    ]
    about = "Each day the agent checks a sample of its past offers against what then happened."
    if not rows:
        about += " The first result comes a day or two after the first offer."
    note = (
        "An offer lasted if it could have been carried out for as long as it said, with nobody "
        "noticing. It had its power if the firm power was there to move. The agent steers both "
        "towards the confidence that its offers state, which is usually 95%."
    )
    parts = [table(Table("", ["", "Checked", "Lasted", "Had its power"], rows, note))] * bool(rows)
    return section("record", "The offers' record", about, *parts) if view.report.offers else join()


def support_section(view: SiteView) -> Html:
    report = view.report
    rows = [
        [name, f"{each.state}: {each.profile} at {each.address}. {list_values(each.values, 2)}"]
        for name, each in report.devices.items()
    ]
    for name, broker in (("broker", report.broker), ("local broker", report.local_broker)):
        if broker:
            rows.append(
                [name, f"{broker.state}: {broker.url}, {broker.waiting:,} messages waiting"]
            )
    if report.disk_free_mb is not None:
        rows.append(["gateway", f"flexcast {report.version}, {report.disk_free_mb:,} MB free"])
    parts = [table(Table("Connections", [], rows))] if rows else []
    scores = [
        [
            _title(view, name),
            *(f"{kw:.2f} kW" for kw in (s.rmse, s.persistence_rmse)),
            percent(s.cover90),
        ]
        for name in _in_order(view, [each for each in report.score if each.endswith("_kw")])
        if (s := report.score[name])
    ]
    if scores:
        header = ["", "Typical error", "Repeating yesterday", "Inside the band"]
        note = "The error is the root mean square over quarter hours, up to 48 hours ahead."
        parts.append(table(Table("Accuracy of the forecasts", header, scores, note)))
    earlier = [
        [f"{_local(view, each.last):%Y-%m-%d %H:%M}", f"{each.subject}: {each.message}"]
        for each in report.history
        if each.ended
    ]
    if earlier:
        parts.append(table(Table("Earlier problems", [], earlier)))
    notes = bullets("notes", _advice(report.notes))
    return section("support", "For support", "", notes, *parts) if parts else join()


def _named(view: SiteView, kind: str) -> list[str]:
    return [name for name, settings in view.assets.items() if settings.kind == kind]


def _is_known(values: Floats | None) -> bool:
    return values is not None and bool(np.isfinite(values).any())


def _powers(view: SiteView, measured: Iterable[str]) -> list[str]:
    names = [each for each in measured if each == HOME_LOAD or each.endswith(".power_kw")]
    return _in_order(view, [each for each in names if _is_known(view.week.measured[each])])


def _in_order(view: SiteView, names: list[str]) -> list[str]:
    """Return the series with the grid's first, then the home's, and the rest as configured."""
    order = [*_named(view, "grid"), "home", *view.assets]
    ranks = {asset: order.index(asset) for asset in order}
    return sorted(names, key=lambda name: (ranks.get(name.partition(".")[0], len(order)), name))


def _title(view: SiteView, series: str) -> str:
    asset, _, quantity = series.partition(".")
    if series == HOME_LOAD:
        return "The rest of the home"
    if asset not in view.assets:
        return series
    kind = view.assets[asset].kind
    return _distinct(view, asset, "Hot water drawn" if quantity == "draw_kw" else KIND_NAMES[kind])


def _distinct(view: SiteView, asset: str, title: str) -> str:
    """Return the title, with the asset's name if the site has several of its kind."""
    return title if len(_named(view, view.assets[asset].kind)) == 1 else f"{title} ({asset})"


def _hourly(values: Floats) -> Floats:
    padded = np.r_[values, np.full(-len(values) % PER_HOUR, np.nan)]
    return known_mean(padded.reshape(-1, PER_HOUR), axis=1)


def _past_times(view: SiteView) -> Floats:
    return _hourly(np.array(view.week.starts) + STEP_S / 2)


def _past_axis(view: SiteView) -> Axis:
    starts = view.week.starts
    return time_axis(min(starts.start, starts.stop - DAY_S), starts.stop, view.zone)


def _local(view: SiteView, time: datetime) -> datetime:
    return time.astimezone(view.zone)
