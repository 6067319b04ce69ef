"""A series as colours, with the days across and the hours upward."""

import numpy as np

from agent.analyst.report.charts import figure
from agent.analyst.report.facts import Source
from agent.analyst.report.figures import number
from agent.analyst.report.markup import Html, tag
from agent.analyst.report.time_axes import DAY_HOURS, dates_axis
from forecasting.core.arrays import Floats, group_means

SHADES, MOST_COLUMNS = 9, 550
CLIPPED = 0.02  # at each end, so that one spike does not wash out the rest


def heat_map(title: str, source: Source, values: Floats, *, signed: bool = False) -> Html:
    """`values` run beside the series, and one at least is known. If `signed`, zero is neutral."""
    days, known = source.days, np.isfinite(values)
    first, last = int(days.day[known].min()), int(days.day[known].max())
    # In days. Whole weeks, or weekends would beat against the columns.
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
        shapes.append(
            tag(f"path.cells.{palette}{shade}" if shade >= 0 else "path.cells.gap", d=path)
        )
    swatches = (tag(f"i.{palette}{shade}") for shade in range(SHADES))
    ends = (tag("span", number(each, high - low, "+" * signed)) for each in (low, high))
    gaps = [tag("i.gap"), tag("span", "no value")] if (shades < 0).any() else []
    key = tag("p.scale", next(ends), *swatches, next(ends), *gaps)
    about = f"means over {width} days" * (width > 1)
    start = days.first + first
    dates = dates_axis(start, start + columns * width)
    return figure(title, source.unit, shapes, (columns, rows), dates, DAY_HOURS, key, about)
