"""Axes of time, with few enough labels for a phone."""

from datetime import date, timedelta

from agent.analyst.report.charts import Axis
from agent.analyst.report.facts import Source
from forecasting.core.calendar import EPOCH
from forecasting.core.time import DAY_S, HOUR_S

MOST_LABELS = 6
SPACINGS_H = (1, 2, 3, 6, 12, 24, 48, 96, 168, 336, 720, 1440, 2160)
DAY_HOURS = Axis(0, 24, [(hour, f"{hour:02}:00") for hour in range(0, 25, 6)])


def hours_axis(hours: float) -> Axis:
    """For a length of time, such as a horizon or a lag."""
    every = next((n for n in SPACINGS_H if hours / n <= MOST_LABELS), SPACINGS_H[-1])
    marks = range(0, int(hours) + 1, every)
    return Axis(0, hours, [(n, f"{n} h" if every < 24 else f"{n // 24} d") for n in marks])


def dates_axis(first: float, end: float) -> Axis:
    """Of days counted from 1970."""
    days = [(n, EPOCH + timedelta(days=n)) for n in range(int(-(-first // 1)), int(end) + 1)]
    if end - first < 75:
        marks = [(n, f"{day.day} {day:%b}") for n, day in days]
        return Axis(first, end, marks[:: -(-len(marks) // (MOST_LABELS - 1)) or 1])
    months = (end - first) / 30.4
    every = next(n for n in (1, 2, 3, 6, 12, 24, 60, 120, 600) if months / n <= MOST_LABELS + 0.5)
    starts = [(n, day) for n, day in days if day.day == 1 and _months(day) % every == 0]
    return Axis(
        first, end, [(n, f"{day:%b}" if day.month > 1 else f"{day:%Y}") for n, day in starts]
    )


def horizon_axis(source: Source, origin: int, steps: int) -> Axis:
    """Of the steps from an origin, labelled by the local clock."""
    series, days = source.series, source.days
    hours = steps * series.step_s / HOUR_S
    if hours > 120 or series.step_s > 6 * HOUR_S:
        first = days.first + days.day[origin] + days.slot[origin] / days.per_day
        dates = dates_axis(first, first + hours / 24)
        return Axis(0, steps, [((at - first) * days.per_day, label) for at, label in dates.ticks])
    every_s = HOUR_S * next(n for n in SPACINGS_H if hours / n < MOST_LABELS - 0.5)
    marks = []
    for step in range(steps):
        if days.slot[origin + step] * series.step_s % min(every_s, DAY_S) == 0:
            local = source.local(series.time_s(origin + step))
            marks.append((step, f"{local:%H:%M}" if days.slot[origin + step] else f"{local:%a}"))
    return Axis(0, steps, marks)


def _months(day: date) -> int:
    return 12 * day.year + day.month - 1
