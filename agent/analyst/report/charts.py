"""Draws what only the analyst's pages need: heat maps, and the axis of one forecast."""

import numpy as np

from agent.analyst.task import Task
from agent.common.report.charts import DAY_HOURS, MOST_LABELS, SPACINGS_H, Axis, dates_axis, figure
from agent.common.report.formatting import number
from agent.common.report.markup import Html, tag
from forecasting.core.arrays import Floats, group_means
from forecasting.core.time import DAY_S, HOUR_S

SHADES, MOST_COLUMNS = 9, 550
CLIPPED = 0.02  # This share is clipped at each end, so that one spike does not pale the rest.


def horizon_axis(task: Task, origin: int, steps: int) -> Axis:
    """Return an axis for the steps of one forecast, labelled in local time."""
    series, days = task.series, task.days
    hours = steps * series.step_s / HOUR_S
    if hours > 120 or series.step_s > 6 * HOUR_S:
        first = days.first + days.day[origin] + days.slot[origin] / days.per_day
        dates = dates_axis(first, first + hours / 24)
        return Axis(0, steps, [((at - first) * days.per_day, label) for at, label in dates.ticks])
    every_s = HOUR_S * next(n for n in SPACINGS_H if hours / n < MOST_LABELS - 0.5)
    marks = []
    for step in range(steps):
        if days.slot[origin + step] * series.step_s % min(every_s, DAY_S) == 0:
            local = task.local(series.time_s(origin + step))
            marks.append((step, f"{local:%H:%M}" if days.slot[origin + step] else f"{local:%a}"))
    return Axis(0, steps, marks)


def heat_map(title: str, task: Task, values: Floats, *, signed: bool = False) -> Html:
    """Draw a value for each step, by day and hour. One must be known. `signed` centres on zero."""
    days, known = task.days, np.isfinite(values)
    first, last = int(days.day[known].min()), int(days.day[known].max())
    # A column is one day or whole weeks. Any other width would show weekends as false stripes.
    width = 1 if last - first < MOST_COLUMNS else 7 * -(-(last - first + 1) // (7 * MOST_COLUMNS))
    columns, rows = (last - first) // width + 1, min(24, days.per_day)
    cells = days.slot * rows // days.per_day * columns + (days.day - first) // width
    means = group_means(values[known], cells[known], rows * columns).reshape(rows, -1)[::-1]
    low, high = np.nanquantile(means, [CLIPPED, 1 - CLIPPED]).tolist()
    if low == high:
        low, high = float(np.nanmin(means)), float(np.nanmax(means))
    if signed:
        high = max(-low, high)
        low = -high
    share = (means - low) / (high - low) if high > low else means * 0 + signed / 2
    shades = np.nan_to_num(np.clip(share * SHADES, 0, SHADES - 1), nan=-1).astype(int)

    palette, shapes = "signed" if signed else "heat", []
    for shade in range(-1, SHADES):
        edges = np.diff(shades == shade, axis=1, prepend=False, append=False)
        runs = np.argwhere(edges).reshape(-1, 4).tolist()
        path = "".join(f"M{start} {row}.5H{end}" for row, start, _, end in runs)
        colour = f"{palette}{shade}" if shade >= 0 else "gap"
        shapes.append(tag(f"path.cells.{colour}", d=path))
    swatches = (tag(f"i.{palette}{shade}") for shade in range(SHADES))
    ends = (tag("span", number(each, high - low, "+" * signed)) for each in (low, high))
    gaps = [tag("i.gap"), tag("span", "no value")] if (shades < 0).any() else []
    key = tag("p.scale", next(ends), *swatches, next(ends), *gaps)
    about = f"means over {width} days" * (width > 1)
    start = days.first + first
    dates = dates_axis(start, start + columns * width)
    return figure(title, task.unit, shapes, (columns, rows), dates, DAY_HOURS, key, about)
