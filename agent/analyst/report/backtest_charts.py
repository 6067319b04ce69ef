"""A backtest in pictures."""

import math
from collections.abc import Callable
from itertools import islice

import numpy as np

from agent.analyst.report.charts import Axis, Line, chart
from agent.analyst.report.facts import Backtest
from agent.analyst.report.figures import in_unit, number, smallest
from agent.analyst.report.markup import Html, tag
from agent.analyst.report.time_axes import DAY_HOURS, dates_axis, horizon_axis, hours_axis
from forecasting.core.arrays import group_means, known_mean
from forecasting.core.model import LEVELS
from forecasting.core.time import HOUR_S
from forecasting.evaluation.analysis.days import WHOLE
from forecasting.evaluation.breakdown import Breakdown, coarser_horizons, pooled_rmse
from forecasting.evaluation.comparison import Result

MOST_LINES, MOST_IN_EXAMPLES, MOST_DAYS = 6, 3, 400
HORIZON_POINTS, MOST_DAYS_IN_FULL = 8, 14
Points = list[tuple[float, float | None]]
SHARES = Axis(0, 1, [(level, f"{level:.0%}") for level in LEVELS.tolist()])


def leaders(run: Backtest, most: int = MOST_LINES) -> list[tuple[str, str, Result]]:
    """The name, colour and result of the best few, with the best last so that it lies on top."""
    best = enumerate(islice(run.comparison.results.items(), most))
    return [(name, f"c{rank}", result) for rank, (name, result) in best][::-1]


def examples(run: Backtest) -> list[Html]:
    """The leader's median, best and worst forecast, so that none is picked for its looks."""
    outcomes = next(iter(run.comparison.results.values())).outcomes
    measured = outcomes.known.mean(axis=1)
    rmse = np.sqrt(known_mean(outcomes.errors**2, axis=1))
    order = [n for n in np.argsort(rmse).tolist() if measured[n] >= WHOLE * measured.max()]
    picks = {order[len(order) // 2]: "A typical forecast"}
    picks.setdefault(order[0], "The best")
    picks.setdefault(order[-1], "The worst")
    return [_example(run, title, index, float(rmse[index])) for index, title in picks.items()]


def _example(run: Backtest, title: str, index: int, rmse: float) -> Html:
    source, shown = run.source, leaders(run, MOST_IN_EXAMPLES)
    outcomes = shown[-1][2].outcomes
    x, lines = np.arange(0.5, outcomes.steps, dtype=float), []
    for name, colour, result in reversed(shown):
        if (bands := result.outcomes.quantiles) is not None:
            whose = f" of {name}" * (len(shown) > 1)
            lines.append(Line(f"90% band{whose}", f"{colour}.outer", x, *bands[index].T[[0, -1]]))
            lines.append(Line("50% band", f"{colour}.inner", x, *bands[index].T[[1, -2]]))
            break
    lines += [Line(name, colour, x, result.outcomes.mean[index]) for name, colour, result in shown]
    lines.append(Line("measured", "measured", x, outcomes.actual[index]))
    origin = int(outcomes.origins[index])
    issued = source.local(source.series.time_s(origin))
    about = f"from {issued:%a %Y-%m-%d %H:%M}, RMSE {number(rmse)}"
    axis = horizon_axis(source, origin, outcomes.steps)
    per_day = source.days.per_day
    group = per_day if len(x) > MOST_DAYS_IN_FULL * per_day else 1
    return chart(title, source.unit, lines, axis, about=about, group=group)


def whole_period(run: Backtest) -> list[Html]:
    source, days = run.source, run.source.days
    name, colour, result = leaders(run, 1)[0]
    errors = result.outcomes.latest_errors()
    measured = days.daily_means(np.where(np.isfinite(errors), source.series.values, np.nan))
    scored = np.flatnonzero(np.isfinite(measured))
    if len(scored) < 2:
        return []
    first, end = int(scored[0]), int(scored[-1]) + 1
    span, width = ("day", 1) if end - first <= MOST_DAYS else ("week", 7)
    groups = np.arange(end - first) // width
    x, forecast, actual = (
        group_means(each[first:end], groups, 0)
        for each in (
            days.first + 0.5 + np.arange(days.count, dtype=float),
            measured + days.daily_means(errors),
            measured,
        )
    )
    lines = [Line(name, colour, x, forecast), Line("measured", "measured", x, actual)]
    axis = dates_axis(days.first + first, days.first + end)
    return [chart(f"Every {span}'s mean", source.unit, lines, axis)]


def by_horizon(run: Backtest) -> Html:
    def points(breakdown: Breakdown) -> Points:
        groups = coarser_horizons(breakdown, HORIZON_POINTS)
        return [(hours, pooled_rmse(parts)) for hours, parts in groups.items()]

    return _errors("RMSE by horizon", run, points, hours_axis(math.ceil(run.horizon_s / HOUR_S)))


def by_time_of_day(run: Backtest) -> Html:
    def points(breakdown: Breakdown) -> Points:
        return [(hour + 0.5, part.rmse) for hour, part in breakdown.by_time_of_day.items()]

    return _errors("RMSE by time of day", run, points, DAY_HOURS)


def _errors(title: str, run: Backtest, points: Callable[[Breakdown], Points], x: Axis) -> Html:
    shown = [(name, colour, result.breakdown) for name, colour, result in leaders(run)]
    if run.comparison.baseline:
        shown.insert(0, ("same weekdays' mean", "guide", run.comparison.baseline))
    lines = [
        Line(name, style, *np.array(points(each), dtype=float).T) for name, style, each in shown
    ]
    return chart(title, run.source.unit, lines, x)


def ranking(run: Backtest) -> Html:
    """Bars, each in the colour that its forecaster has in the other charts."""
    sizes = {name: result.scores.rmse for name, result in run.comparison.results.items()}
    colours = {name: colour for name, colour, _ in leaders(run)}
    largest, like, cells = max(sizes.values()) or 1.0, smallest(sizes.values()), []
    for name, size in sizes.items():
        bar = tag(f"i.{colours.get(name, 'gap')}", style=f"width:{size / largest:.1%}")
        cells += [tag("span", name), tag("span", bar), tag("span", number(size, like))]
    return tag(
        "figure", tag("figcaption", in_unit("RMSE", run.source.unit)), tag("div.bars", *cells)
    )


def calibration(run: Backtest) -> Html:
    lines = [Line("ideal", "guide", np.array([0.0, 1.0]), np.array([0.0, 1.0]))]
    for name, colour, result in leaders(run):
        if shares := result.scores.calibration:
            lines.append(Line(name, colour, LEVELS, np.array(list(shares.values())), dots=True))
    return chart("Values under each quantile", "", lines, SHARES, SHARES)
