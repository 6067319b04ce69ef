"""Shows all of the agent's status, for `status --all`. The summary reuses its lines."""

from collections.abc import Iterator, Mapping
from datetime import tzinfo

from agent.cli.screen import Part, Screen, coarser, sparkline, time_axis, window_parts
from agent.common.contract.site import Window
from agent.common.units import split_unit
from agent.gateway.control.report import ForecastReport, Report
from forecasting.core.time import DAY_S, HOUR_S

STYLES = {
    **dict.fromkeys(("online", "up", "connected", "good"), "green"),
    **dict.fromkeys(("degraded", "shaky", "waiting", "connecting"), "yellow"),
    **dict.fromkeys(("running", "rebound"), "cyan"),
    **dict.fromkeys(("offline", "down", "lost", "stale"), "red"),
}
RELEASES = {"comfort": "for comfort", "stale": "for want of readings", "opt_out": "by an opt-out"}
URGENCY = ("running", "scheduled", "rebound", "done", "cancelled")
WAYS = ("reduce", "increase")
QUALITIES = {
    "prior": "not yet learnt from this home",
    "learning": "from less than two weeks of this home",
    "stale": "from old readings",
}
NAME_WIDTH = 19
HOURS = 48
MOST_EPISODES = 5


def show(report: Report, zone: tzinfo, now_s: float, *, clear: bool) -> None:
    screen = Screen()
    if clear:
        screen.clear()
    for parts in opening(report, zone):
        screen.line(*parts)
    if report.time and report.state != "offline" and not report.clock_synchronised:
        screen.line(("It is not known whether the clock is synchronised.", "dim"))
    for title, found, colour in (
        ("Problems", report.problems, "red"),
        ("Notes", report.notes, "yellow"),
    ):
        if found:
            screen.heading(title)
        for each in found:
            screen.line((f"{each.subject}: ", f"bold {colour}"), each.message, indent=2)
            screen.line(("To do: ", "bold"), each.remedy, indent=4)
    if report.time:
        _connections(screen, report, now_s)
    if report.forecasts:
        _forecasts(screen, report, zone)
    if report.windows:
        _windows(screen, report, zone, now_s)
    if lines := list(activations(report, zone)):
        screen.heading("Activations")
    for parts in lines:
        screen.line(*parts, indent=2)
    _learnt(screen, report)
    if report.offers:
        _offers(screen, report)
    if report.inputs:
        _inputs(screen, report, zone)
    if report.score:
        _accuracy(screen, report)
    _history(screen, report, zone)


def opening(report: Report, zone: tzinfo) -> Iterator[list[Part]]:
    verdict = {"online": "healthy", "degraded": "degraded", "offline": "not running"}[report.state]
    title, count = f"flexcast {report.version}, site {report.site}: ", len(report.notes)
    notes = f", with {count} note{'s' * (count > 1)}" * bool(count)
    yield [(title, "bold"), (verdict, f"bold {STYLES[report.state]}"), (notes, "yellow")]
    if report.time:
        label = "Last known state, from" if report.state == "offline" else "Clock"
        disk = "" if report.disk_free_mb is None else f", {report.disk_free_mb:,} MB of disk free"
        yield [f"{label} {report.time.astimezone(zone):%a %Y-%m-%d %H:%M:%S %Z}{disk}"]


def state(word: str, width: int = 0) -> Part:
    return word.ljust(width), STYLES.get(word, "")


def _connections(screen: Screen, report: Report, now_s: float) -> None:
    screen.heading("Devices")
    width = max(map(len, report.devices), default=0) + 2
    for name, device in report.devices.items():
        where = f"{device.profile} at {device.address}"
        screen.line(name.ljust(width), state(device.state, 9), (where, "dim"), indent=2)
        if device.last_reply:
            since = age(now_s - device.last_reply.timestamp())
            screen.line(format_values(device.values), (f" ({since} ago)", "dim"), indent=4)
        if device.error and device.state != "down":
            screen.line((f"{device.error}; {device.remedy}", "yellow"), indent=4)
    screen.heading("Broker")
    for word, words in brokers(report):
        screen.line(state(word), f"  {words}", indent=2)
    if not (report.broker or report.local_broker):
        screen.line("none is configured, so nothing is published", indent=2)


def brokers(report: Report) -> Iterator[tuple[str, str]]:
    """Yield each broker's state, and its address with what waits for it."""
    for broker, whose in ((report.broker, ""), (report.local_broker, " (the household's)")):
        if broker:
            waiting = f", {broker.waiting} messages waiting" if broker.waiting else ""
            yield broker.state, f"{broker.url}{whose}{waiting}"


def format_values(values: Mapping[str, float | None]) -> str:
    def one(name: str, value: float | None) -> str:
        stem, unit = split_unit(name)
        return f"{stem} -" if value is None else f"{stem} {round(value, 2):.10g} {unit}".rstrip()

    return ", ".join(one(name, value) for name, value in values.items())


def age(seconds: float) -> str:
    for unit, size in (("days", DAY_S), ("h", HOUR_S), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds // size:.0f} {unit}"
    return f"{max(seconds, 0):.0f} s"


def _forecasts(screen: Screen, report: Report, zone: tzinfo) -> None:
    screen.heading(forecasts_title(report, zone))
    for series, forecast in report.forecasts.items():
        if len(name := split_unit(series)[0]) >= NAME_WIDTH:
            screen.line(name, indent=2)
            series = ""
        screen.line(*forecast_parts(series, forecast), indent=2)
    screen.line((forecasts_axis(report, zone), "dim"), indent=2 + NAME_WIDTH)
    for parts in qualities(report):
        screen.line(*parts, indent=2)


def forecasts_title(report: Report, zone: tzinfo) -> str:
    start = min((forecast.start for forecast in report.forecasts.values()), default=None)
    return f"{f'Forecasts from {start.astimezone(zone):%a %H:%M}, 48 h':70}peak" if start else ""


def forecast_parts(series: str, forecast: ForecastReport) -> list[Part]:
    hourly, name = coarser(forecast.mean, HOURS), split_unit(series)[0][: NAME_WIDTH - 1]
    peak = f" {max(hourly):.2f} kW" if forecast.unit == "kW" else f" {max(hourly):.0%}"
    return [name.ljust(NAME_WIDTH), (sparkline(hourly), "cyan"), peak]


def forecasts_axis(report: Report, zone: tzinfo) -> str:
    start = min(forecast.start for forecast in report.forecasts.values())
    return time_axis(start.astimezone(zone), HOURS)


def qualities(report: Report) -> Iterator[list[Part]]:
    for quality in sorted({forecast.quality for forecast in report.forecasts.values()}):
        names = [split_unit(n)[0] for n, f in report.forecasts.items() if f.quality == quality]
        which = "all" if len(names) == len(report.forecasts) else ", ".join(names)
        meaning = f" ({QUALITIES[quality]})" if quality in QUALITIES else ""
        yield ["Quality ", state(quality), (meaning, "dim"), f": {which}"]


def _windows(screen: Screen, report: Report, zone: tzinfo, now_s: float) -> None:
    screen.heading(windows_title(report))
    width = max(map(len, report.windows)) + 2
    for asset in report.windows:
        for window in (coming := coming_windows(report, asset, now_s)):
            screen.line(asset.ljust(width), *window_parts(window, zone), indent=2)
        if not coming:
            screen.line(asset.ljust(width), why_no_window(report, asset), indent=2)


def windows_title(report: Report) -> str:
    return "Last windows offered" if report.state == "offline" else "Next windows"


def coming_windows(report: Report, asset: str, now_s: float) -> list[Window]:
    is_offline = report.state == "offline"
    return [each for each in report.windows[asset] if is_offline or each.end.timestamp() > now_s]


def why_no_window(report: Report, asset: str) -> str:
    own = report.forecasts.get(f"{asset}.power_kw")
    if own and own.quality in ("prior", "learning"):
        return "none yet; offers begin once its first days bear them out"
    return (
        "none while its readings are stale"
        if own and own.quality == "stale"
        else "none worth offering"
    )


def activations(report: Report, zone: tzinfo) -> Iterator[list[Part]]:
    for asset, until in report.opted_out.items():
        wish = f"the household has opted out until {until.astimezone(zone):%a %Y-%m-%d %H:%M}"
        yield [f"{asset}: ", (wish, "yellow")]
    for each in sorted(report.activations, key=lambda each: URGENCY.index(each.state)):
        when = f"{each.start.astimezone(zone):%a %H:%M} to {each.end.astimezone(zone):%H:%M}"
        parts: list[Part] = [f"{each.asset} {each.direction} {when}: ", state(each.state)]
        if each.delivered_kwh is not None and each.state != "cancelled":
            parts.append(f", {each.delivered_kwh:.2f} kWh")
        if each.release_reason:
            parts.append(f", let go early {RELEASES[each.release_reason]}")
        if each.comfort_held is False:
            parts.append((", comfort failed", "red"))
        yield [*parts, (f" {each.id!r}", "dim")]
    for notice in report.refused_notices:
        label = f"{notice.time.astimezone(zone):%a %H:%M} refused"
        name = "" if notice.id is None else f" {notice.id!r}"
        yield [f"{label}{name}: ", (notice.error, "yellow")]


def _learnt(screen: Screen, report: Report) -> None:
    described = {asset: each for asset, each in report.controllers.items() if each.description}
    if report.learnt or described:
        screen.heading("Learnt")
    for asset, each in described.items():
        doubt = f" ({each.certainty:.0%} sure)" if each.certainty else " (assumed so far)"
        screen.line(f"{asset}: {each.description}", (doubt, "dim"), indent=2)
    for asset, facts in report.learnt.items():
        screen.line(f"{asset}: {format_values(facts)}", indent=2)


def _offers(screen: Screen, report: Report) -> None:
    title = "Offers in hindsight"
    screen.heading(f"{title:{2 + NAME_WIDTH}}  tried             hold kept       firm power kept")
    rows = [
        (f"{asset} {direction}", score)
        for asset, both in report.offers.items()
        for direction, score in (("reduce", both.reduce), ("increase", both.increase))
        if score.tried
    ]
    for name, score in rows:
        shares = ("-" if s is None else f"{s:.1%}" for s in (score.hold_kept, score.firm_kept))
        figures = f"{score.tried:7,}" + "".join(each.rjust(22) for each in shares)
        screen.line(name.ljust(NAME_WIDTH), figures, indent=2)
    if not rows:
        screen.line("known a day or two after the first offer", indent=2)


def _inputs(screen: Screen, report: Report, zone: tzinfo) -> None:
    screen.heading("Inputs")
    for name, each in report.inputs.items():
        if each.error:
            screen.line(f"{name}: ", (each.error, "yellow"), indent=2)
        elif each.until:
            screen.line(f"{name}: until {each.until.astimezone(zone):%a %H:%M}", indent=2)
        else:
            screen.line(f"{name}: ", state("stale"), ", so it is not used", indent=2)


def _history(screen: Screen, report: Report, zone: tzinfo) -> None:
    past = [(each, each.ended) for each in report.history if each.ended][:MOST_EPISODES]
    if past:
        screen.heading("Earlier problems")
    for episode, ended in past:
        lasted_s = (ended - episode.last).total_seconds()
        notes = [f"for {age(lasted_s)}"] * (lasted_s > 0)
        notes += [f"{episode.count} times in all"] * (episode.count > 1)
        screen.line(
            (f"{episode.last.astimezone(zone):%Y-%m-%d %H:%M} ", "dim"),
            f"{episode.subject}: {episode.message}",
            (f" ({', '.join(notes)})" if notes else "", "dim"),
            indent=2,
        )


def _accuracy(screen: Screen, report: Report) -> None:
    screen.heading(
        f"{'Accuracy':{2 + NAME_WIDTH}}   RMSE   repeating yesterday   inside the 90% band"
    )
    for series, score in report.score.items():
        if score:
            figures = f"{score.rmse:7.3f}{score.persistence_rmse:22.3f}{score.cover90:22.0%}"
            screen.line(split_unit(series)[0].ljust(NAME_WIDTH), figures, indent=2)
    if not any(report.score.values()):
        screen.line("known once there is a day to compare with", indent=2)
