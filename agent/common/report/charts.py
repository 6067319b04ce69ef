"""Draws line charts. The SVG stretches; the labels are HTML and keep their size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, tzinfo

import numpy as np

from agent.common.report.markup import Html, join, tag
from forecasting.core.arrays import Floats, known_mean
from forecasting.core.calendar import EPOCH
from forecasting.core.time import HOUR_S, STEP_S

SIZE = 1000  # the drawing's width and height
MOST_POINTS, MOST_TICKS = 800, 5

Ticks = Sequence[tuple[float, str]]


@dataclass(frozen=True)
class Line:
    name: str
    style: str  # classes of the style sheet, joined by dots
    x: Floats
    y: Floats
    upper: Floats | None = None  # makes it a band, from `y` up to here
    dots: bool = False


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    ticks: Ticks

    @classmethod
    def around(cls, values: Floats, *, from_zero: bool = False) -> "Axis":
        """Return an axis for the values. It includes zero unless that would flatten the lines."""
        known = values[np.isfinite(values)]
        low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 1.0)
        if from_zero or low < 0.4 * high or high - low <= 1e-6 * abs(high):
            low, high = min(low, 0.0), max(high, 0.0)
        span = high - low or 1.0
        power = 10.0 ** math.floor(math.log10(span / MOST_TICKS))
        step = next(n * power for n in (1, 2, 5, 10) if span / (n * power) <= MOST_TICKS)
        first = math.floor(low / step + 1e-9)
        marks = [n * step for n in range(first, max(math.ceil(high / step - 1e-9), first + 1) + 1)]
        return cls(marks[0], marks[-1], [(mark, f"{mark:z,.8g}") for mark in marks])

    def share(self, values: Floats) -> Floats:
        return (values - self.low) / (self.high - self.low or 1.0)

    def marks(self) -> list[tuple[float, str]]:
        span = self.high - self.low or 1.0
        return [((at - self.low) / span, label) for at, label in self.ticks]


def chart(
    title: str,
    unit: str,
    lines: Sequence[Line],
    x: Axis,
    y: Axis | None = None,
    about: str = "",
    group: int = 1,
) -> Html:
    """Draw the lines, the last on top. Each point is the mean of at least `group` values."""
    if (group := max(group, -(-len(lines[-1].x) // MOST_POINTS))) > 1:
        about = ", ".join(filter(None, (about, f"means over {group} steps")))
        lines = [
            _downsample(line, group) if len(line.x) == len(lines[-1].x) else line for line in lines
        ]
    if y is None:
        edges = [each for line in lines for each in (line.y, line.upper) if each is not None]
        y = Axis.around(np.concatenate(edges))
    rules = [f"M0 {(1 - at) * SIZE:.0f}H{SIZE}" for at, _ in y.marks()]
    rules += [f"M{at * SIZE:.0f} 0V{SIZE}" for at, _ in x.marks()]
    shapes = [tag("path.grid", d="".join(rules)), *(_shape(line, x, y) for line in lines)]
    keys = (tag("li", tag(f"i.{line.style}"), line.name) for line in reversed(lines) if line.name)
    return figure(title, unit, shapes, (SIZE, SIZE), x, y, tag("ul.legend", *keys), about)


def figure(
    title: str,
    unit: str,
    shapes: Sequence[Html],
    size: tuple[int, int],
    x: Axis,
    y: Axis,
    key: Html,
    about: str = "",
) -> Html:
    box = f"0 0 {size[0]} {size[1]}"
    drawing = tag(
        "svg", *shapes, viewBox=box, preserveAspectRatio="none", role="img", aria_label=title
    )
    across = [tag("span.x", label, style=f"left:{at:.1%}") for at, label in x.marks()]
    upward = [tag("span.y", label, style=f"bottom:{at:.1%}") for at, label in y.marks()]
    margin = max(len(label) for _, label in y.ticks) + 1.5
    plot = tag("div.plot", drawing, *across, *upward, style=f"margin-left:{margin}ch")
    remark = ", ".join(filter(None, (unit and f"in {unit}", about)))
    return tag("figure", tag("figcaption", title, " ", tag("span", remark)), plot, key)


def _downsample(line: Line, group: int) -> Line:
    def means(values: Floats) -> Floats:
        padded = np.r_[values, np.full(-len(values) % group, np.nan)]
        return known_mean(padded.reshape(-1, group), axis=1)

    upper = None if line.upper is None else means(line.upper)
    return replace(line, x=means(line.x), y=means(line.y), upper=upper)


def _shape(line: Line, x: Axis, y: Axis) -> Html:
    rows = line.x, line.y, line.y if line.upper is None else line.upper
    places = np.array([x.share(rows[0]), 1 - y.share(rows[1]), 1 - y.share(rows[2])]).T * SIZE
    edges = np.diff(np.isfinite(places).all(axis=1), prepend=False, append=False)
    path = ""
    for first, end in np.flatnonzero(edges).reshape(-1, 2):
        run = places[first:end]
        points = run[:, :2] if line.upper is None else np.r_[run[:, :2], run[::-1, ::2]]
        # The closing h0 leaves a dot where a value stands alone between gaps.
        path += "M" + " ".join(f"{a:.1f},{b:.0f}" for a, b in points.tolist()) + "h0"
    shape = tag(f"path.{'line' if line.upper is None else 'area'}.{line.style}", d=path)
    if not line.dots and len(places) > 1:
        return shape
    dots = "".join(f"M{a:.1f},{b:.0f}h0" for a, b, _ in places.tolist() if b == b)
    return join(shape, tag(f"path.line.dots.{line.style}", d=dots))


MOST_LABELS = 6
SPACINGS_H = (1, 2, 3, 6, 12, 24, 48, 96, 168, 336, 720, 1440, 2160)
DAY_HOURS = Axis(0, 24, [(hour, f"{hour:02}:00") for hour in range(0, 25, 6)])


def hours_axis(hours: float) -> Axis:
    """Return an axis for a length of time, such as a horizon or a lag."""
    every = next((n for n in SPACINGS_H if hours / n <= MOST_LABELS), SPACINGS_H[-1])
    marks = range(0, int(hours) + 1, every)
    return Axis(0, hours, [(n, f"{n} h" if every < 24 else f"{n // 24} d") for n in marks])


def time_axis(start_s: float, end_s: float, zone: tzinfo) -> Axis:
    """Return an axis for up to a week of Unix times, with weekdays at the local midnights."""
    hours = (end_s - start_s) / HOUR_S
    every = 2 if hours <= 10 else 6 if hours <= 30 else 12 if hours <= 72 else 24
    marks = []
    for time_s in range(int(-(-start_s // STEP_S)) * STEP_S, int(end_s) + 1, STEP_S):
        local = datetime.fromtimestamp(time_s, zone)
        if local.minute == local.hour % every == 0:
            marks.append((time_s, f"{local:%H:%M}" if local.hour else f"{local:%a}"))
    return Axis(start_s, end_s, marks)


def dates_axis(first: float, end: float) -> Axis:
    """Return an axis of dates between two days, which are counted from 1970."""
    days = [(n, EPOCH + timedelta(days=n)) for n in range(int(-(-first // 1)), int(end) + 1)]
    if end - first < 75:
        marks = [(n, f"{day.day} {day:%b}") for n, day in days]
        return Axis(first, end, marks[:: -(-len(marks) // (MOST_LABELS - 1)) or 1])
    months = (end - first) / 30.4
    every = next(n for n in (1, 2, 3, 6, 12, 24, 60, 120, 600) if months / n <= MOST_LABELS + 0.5)
    starts = [(n, d) for n, d in days if d.day == 1 and (12 * d.year + d.month - 1) % every == 0]
    return Axis(first, end, [(n, f"{d:%b}" if d.month > 1 else f"{d:%Y}") for n, d in starts])
