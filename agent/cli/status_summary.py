"""Shows the agent's status on one screen. Where that is too small, the least useful lines go."""

from collections.abc import Iterator
from datetime import tzinfo
from typing import NamedTuple

from agent.cli import status_view as view
from agent.cli.screen import Part, Screen, window_parts
from agent.gateway.control.report import Report

# These leave a line for the prompt, on a terminal of 24 lines and on one of 40.
SMALL_SITE_LINES, LARGE_SITE_LINES, MOST_SMALL_ASSETS = 23, 39, 2
# Lines of a higher rank go first. Those of rank 0 always stay.
NEEDED, USEFUL, DETAIL, SPARE = range(4)
FOOTER = "--all shows the rest, and --report FILE.html the last week."


class Row(NamedTuple):
    parts: list[Part]
    rank: int = NEEDED
    indent: int = 2
    crop: bool = False


def show(report: Report, zone: tzinfo, now_s: float, *, clear: bool) -> None:
    screen = Screen()
    if clear:
        screen.clear()
    sections = {
        "Problems": _problems(report),
        "Notes": _notes(report),
        "Devices": _connections(report, now_s),
        view.forecasts_title(report, zone): _forecasts(report, zone),
        view.windows_title(report): _offers(report, zone, now_s),
        "Activations": _activations(report, zone),
    }
    rows = [Row(parts, indent=0) for parts in view.opening(report, zone)]
    for title, lines in sections.items():
        if own := list(lines):
            rows += [Row([], DETAIL), Row([(title, "bold")], indent=0), *own]
    rows += [Row([], SPARE), Row([(FOOTER, "dim")], indent=0)] * bool(report.time)
    assets = {series.partition(".")[0] for series in report.forecasts} - {"home"}
    most = SMALL_SITE_LINES if len(assets) <= MOST_SMALL_ASSETS else LARGE_SITE_LINES
    for row in _fit(screen, rows, most):
        screen.line(*row.parts, indent=row.indent, crop=row.crop)


def _fit(screen: Screen, rows: list[Row], most: int) -> list[Row]:
    heights = [1 if row.crop else screen.height(*row.parts, indent=row.indent) for row in rows]
    for index in sorted(range(len(rows)), key=lambda n: (rows[n].rank, n), reverse=True):
        if sum(heights) > most and rows[index].rank != NEEDED:
            heights[index] = 0
    return [row for row, height in zip(rows, heights, strict=True) if height]


def _problems(report: Report) -> Iterator[Row]:
    for problem in report.problems:
        yield Row([(f"{problem.subject}: ", "bold red"), problem.message])
        yield Row([("To do: ", "bold"), problem.remedy], indent=4)


def _notes(report: Report) -> Iterator[Row]:
    for number, note in enumerate(report.notes):
        rank = USEFUL if number else NEEDED
        yield Row([(f"{note.subject}: ", "bold yellow"), note.message], rank)
        yield Row([("To do: ", "bold"), note.remedy], SPARE if number else DETAIL, indent=4)
    for name, each in report.inputs.items():
        if each.error:
            yield Row([(f"{name}: ", "bold yellow"), each.error], USEFUL, crop=True)


def _connections(report: Report, now_s: float) -> Iterator[Row]:
    width = max(map(len, ["broker", *report.devices])) + 2
    for name, device in report.devices.items():
        values = view.format_values({k: v for k, v in device.values.items() if v is not None})
        if device.state != "up" and device.last_reply:
            values = f"{view.age(now_s - device.last_reply.timestamp())} ago: {values}"
        elif not device.last_reply:
            values = f"{device.profile} at {device.address}"
        yield Row([name.ljust(width), view.state(device.state, 11), values], crop=True)
    for word, words in view.brokers(report):
        yield Row(["broker".ljust(width), view.state(word, 11), words], crop=True)


def _forecasts(report: Report, zone: tzinfo) -> Iterator[Row]:
    for series, forecast in report.forecasts.items():
        if forecast.unit == "kW":
            rank = DETAIL if series.endswith(".draw_kw") else USEFUL
            yield Row(view.forecast_parts(series, forecast), rank, crop=True)
    if report.forecasts:
        yield Row([(view.forecasts_axis(report, zone), "dim")], USEFUL, 2 + view.NAME_WIDTH, True)
    for parts in view.qualities(report):
        yield Row(parts, USEFUL)


def _offers(report: Report, zone: tzinfo, now_s: float) -> Iterator[Row]:
    width = max(map(len, report.windows), default=0) + 2
    for asset in report.windows:
        coming = view.coming_windows(report, asset, now_s)
        first = [next((w for w in coming if w.direction == way), None) for way in view.WAYS]
        for number, window in enumerate(sorted(filter(None, first), key=lambda w: w.start)):
            parts = [asset.ljust(width), *window_parts(window, zone)]
            yield Row(parts, DETAIL if number else NEEDED, crop=True)
        if not coming:
            yield Row([asset.ljust(width), view.why_no_window(report, asset)], crop=True)
        if (found := report.controllers.get(asset)) and found.description and found.certainty:
            yield Row([(f"it {found.description}", "dim")], SPARE, 2 + width, crop=True)


def _activations(report: Report, zone: tzinfo) -> Iterator[Row]:
    for number, parts in enumerate(view.activations(report, zone)):
        yield Row(parts, DETAIL if number > 2 else USEFUL if number else NEEDED)
