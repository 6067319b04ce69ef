"""Builds the HTML report of a backtest, with its charts."""

import math
from collections.abc import Callable
from itertools import islice

import numpy as np

from agent.analyst.report import backtest_text as text
from agent.analyst.report.charts import (
    DAY_HOURS,
    Axis,
    Line,
    chart,
    dates_axis,
    heat_map,
    horizon_axis,
    hours_axis,
)
from agent.analyst.report.formatting import Table, amount, in_unit, number, percent, smallest
from agent.analyst.report.page import (
    Html,
    bullets,
    opening,
    page,
    section,
    side_by_side,
    table,
    tag,
)
from agent.analyst.report.results import Backtest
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


def backtest_page(run: Backtest) -> str:
    source, scope = run.source, text.scope(run)
    parts = [opening(text.verdict(run), scope, _tiles(run), text.caveats(run))]
    if run.comparison.results:
        name, best = next(iter(run.comparison.results.items()))
        bars = [ranking_bars(run)] * (len(run.comparison.results) > 1)
        ranking = map(table, (text.ranking(run), *text.money(run)))
        errors = best.outcomes.latest_errors()
        measured = np.where(np.isfinite(errors), source.series.values, np.nan)
        maps = (
            heat_map("Measured", source, measured),
            heat_map(f"{name} less measured", source, errors, signed=True),
        )
        figures = map(table, (*text.details(run), *text.breakdowns(run)))
        about = "In the lower map, red is a forecast that was too high, and blue one too low."
        parts += [
            section("ranking", "Scores", "", *bars, *ranking),
            *forecast_sections(run),
            section("heat-map", "Day by hour", about, *maps),
            section("figures", "More figures", "", *figures),
        ]
        if notes := text.model_notes(run):
            parts.append(section("notes", "The models' notes", "", bullets("notes", notes)))
    return page("backtest", source, scope, *parts)


def forecast_sections(run: Backtest) -> list[Html]:
    """For a backtest that has results."""
    count, name = len(run.comparison.results), next(iter(run.comparison.results))
    typical, *extremes = examples(run)
    few = f" The best {MOST_LINES} are drawn." * (count > MOST_LINES)
    return [
        section(
            "forecasts",
            "Forecasts against what happened",
            "Each was made from the rows before it alone. Shown are those on which "
            f"{name} had its median, lowest and highest RMSE.",
            typical,
            side_by_side(*extremes),
            *whole_period(run),
        ),
        section(
            "horizon",
            "Error by horizon and time of day",
            f"Lower is better.{few} {text.horizon_note(run)}",
            side_by_side(by_horizon(run), by_time_of_day(run)),
        ),
        section(
            "calibration",
            "Calibration",
            "Honest bands follow the diagonal. A flatter line means that they are too narrow.",
            side_by_side(calibration(run), table(_coverage(run))),
        ),
    ]


def _tiles(run: Backtest) -> dict[str, str]:
    best = next(iter(run.comparison.results.values()), None)
    if best is None:
        return {}
    scores, source = best.scores, run.source
    tiles = {
        "RMSE": amount(scores.rmse, source.unit),
        "Mean absolute error": amount(scores.mae, source.unit),
        "Energy deviation": amount(scores.energy_deviation, source.sum_unit),
        "Inside the 90% band": percent(scores.cover90),
    }
    if run.pricing and best.costs:
        tiles["Price-weighted error"] = amount(best.costs.bec, run.pricing.currency)
    return tiles


def _coverage(run: Backtest) -> Table:
    rows = [
        [name, percent(each.scores.cover50, 1), percent(each.scores.cover90, 1)]
        for name, each in run.comparison.results.items()
        if each.scores.calibration
    ]
    note = "A value on a band's edge is inside, so a series with many zeros reads high."
    return Table("Values inside each band", ["", "50% band", "90% band"], rows, note)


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


def ranking_bars(run: Backtest) -> Html:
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
