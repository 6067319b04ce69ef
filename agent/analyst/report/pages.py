"""Builds the HTML reports of a backtest and of an analysis."""

import math
from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np

from agent.analyst.report import analysis_text, backtest_text
from agent.analyst.report.charts import heat_map, horizon_axis
from agent.analyst.runs import Analysis, Backtest
from agent.analyst.task import Task
from agent.common.report.charts import (
    DAY_HOURS,
    Axis,
    Line,
    chart,
    dates_axis,
    hours_axis,
)
from agent.common.report.formatting import NAMES, Table, amount, in_unit, number, percent, smallest
from agent.common.report.markup import (
    Html,
    bullets,
    opening,
    page,
    section,
    side_by_side,
    table,
    tag,
)
from forecasting.core.arrays import from_plain, group_means, known_mean
from forecasting.core.model import LEVELS
from forecasting.core.time import HOUR_S
from forecasting.evaluation.analysis.days import DAY_TYPES, SEASONS, WHOLE
from forecasting.evaluation.comparison import Result
from forecasting.evaluation.metrics import Breakdown, coarser_horizons, pooled_rmse

MOST_LINES, MOST_IN_EXAMPLES, MOST_DAYS = 6, 3, 400
HORIZON_POINTS, MOST_DAYS_IN_FULL = 8, 14
Points = list[tuple[float, float | None]]
SHARES = Axis(0, 1, [(level, f"{level:.0%}") for level in LEVELS.tolist()])


def _page(command: str, task: Task, scope: str, *parts: Html) -> str:
    footer = f"{scope}. Times are in {task.calendar.zone}."
    return page(command, task.file_name, f"{task.column} in {task.file_name}", footer, *parts)


def backtest_page(run: Backtest) -> str:
    task, scope = run.task, backtest_text.scope(run)
    parts = [
        opening(backtest_text.verdict(run), scope, _backtest_tiles(run), backtest_text.caveats(run))
    ]
    if run.results:
        name, best = next(iter(run.results.items()))
        bars = [ranking_bars(run)] * (len(run.results) > 1)
        ranking = map(table, (backtest_text.ranking(run), *backtest_text.money(run)))
        errors = best.outcomes.latest_errors()
        measured = np.where(np.isfinite(errors), task.series.values, np.nan)
        maps = (
            heat_map("Measured", task, measured),
            heat_map(f"{name} less measured", task, errors, signed=True),
        )
        figures = map(table, (*backtest_text.details(run), *backtest_text.breakdowns(run)))
        about = "In the lower map, red is a forecast that was too high, and blue one too low."
        parts += [
            section("ranking", "Scores", "", *bars, *ranking),
            *forecast_sections(run),
            section("heat-map", "Day by hour", about, *maps),
            section("figures", "More figures", "", *figures),
        ]
        if notes := backtest_text.model_notes(run):
            parts.append(section("notes", "The models' notes", "", bullets("notes", notes)))
    return _page("backtest", task, scope, *parts)


def forecast_sections(run: Backtest) -> list[Html]:
    """Return the sections on examples, horizon and calibration. The backtest must have results."""
    count, name = len(run.results), next(iter(run.results))
    typical, *extremes = examples(run)
    ahead = hours_axis(math.ceil(run.horizon_s / HOUR_S))
    by_horizon = _errors("RMSE by horizon", run, _horizon_points, ahead)
    by_time = _errors("RMSE by time of day", run, _time_of_day_points, DAY_HOURS)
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
            f"Lower is better.{few} {backtest_text.horizon_note(run)}",
            side_by_side(by_horizon, by_time),
        ),
        section(
            "calibration",
            "Calibration",
            "Honest bands follow the diagonal. A flatter line means that they are too narrow.",
            side_by_side(calibration(run), table(_coverage(run))),
        ),
    ]


def _backtest_tiles(run: Backtest) -> dict[str, str]:
    if (best := run.best) is None:
        return {}
    scores, task = best.scores, run.task
    tiles = {
        "RMSE": amount(scores.rmse, task.unit),
        "Mean absolute error": amount(scores.mae, task.unit),
        "Energy deviation": amount(scores.energy_deviation, task.sum_unit),
        "Inside the 90% band": percent(scores.cover90),
    }
    if run.pricing and best.costs:
        tiles["Price-weighted error"] = amount(best.costs.bec, run.pricing.currency)
    return tiles


def _coverage(run: Backtest) -> Table:
    rows = [
        [name, percent(each.scores.cover50, 1), percent(each.scores.cover90, 1)]
        for name, each in run.results.items()
        if each.scores.calibration
    ]
    note = "A value on a band's edge is inside, so a series with many zeros reads high."
    return Table("Values inside each band", ["", "50% band", "90% band"], rows, note)


def best_results(run: Backtest, most: int = MOST_LINES) -> list[tuple[str, str, Result]]:
    """Return the best few as name, colour and result, with the best last so that it lies on top."""
    best = enumerate(islice(run.results.items(), most))
    return [(name, f"c{rank}", result) for rank, (name, result) in best][::-1]


def examples(run: Backtest) -> list[Html]:
    """Draw the winner's median, best and worst forecast, so that none is picked for its looks."""
    outcomes = next(iter(run.results.values())).outcomes
    measured = outcomes.known.mean(axis=1)
    rmse = np.sqrt(known_mean(outcomes.errors**2, axis=1))
    order = [n for n in np.argsort(rmse).tolist() if measured[n] >= WHOLE * measured.max()]
    picks = {order[len(order) // 2]: "A typical forecast"}
    picks.setdefault(order[0], "The best")
    picks.setdefault(order[-1], "The worst")
    return [_example(run, title, index, float(rmse[index])) for index, title in picks.items()]


def _example(run: Backtest, title: str, index: int, rmse: float) -> Html:
    task, shown = run.task, best_results(run, MOST_IN_EXAMPLES)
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
    issued = task.local(task.series.time_s(origin))
    about = f"from {issued:%a %Y-%m-%d %H:%M}, RMSE {number(rmse)}"
    axis = horizon_axis(task, origin, outcomes.steps)
    per_day = task.days.per_day
    group = per_day if len(x) > MOST_DAYS_IN_FULL * per_day else 1
    return chart(title, task.unit, lines, axis, about=about, group=group)


def whole_period(run: Backtest) -> list[Html]:
    task, days = run.task, run.task.days
    name, colour, result = best_results(run, 1)[0]
    errors = result.outcomes.latest_errors()
    measured = days.daily_means(np.where(np.isfinite(errors), task.series.values, np.nan))
    scored = np.flatnonzero(np.isfinite(measured))
    if len(scored) < 2:
        return []
    first, end = int(scored[0]), int(scored[-1]) + 1
    span, width = ("day", 1) if end - first <= MOST_DAYS else ("week", 7)
    groups = np.arange(end - first) // width
    middles = days.first + 0.5 + np.arange(days.count, dtype=float)
    daily = middles, measured + days.daily_means(errors), measured
    x, forecast, actual = (group_means(each[first:end], groups, 0) for each in daily)
    lines = [Line(name, colour, x, forecast), Line("measured", "measured", x, actual)]
    axis = dates_axis(days.first + first, days.first + end)
    return [chart(f"Every {span}'s mean", task.unit, lines, axis)]


def _horizon_points(breakdown: Breakdown) -> Points:
    groups = coarser_horizons(breakdown, HORIZON_POINTS)
    return [(hours, pooled_rmse(parts)) for hours, parts in groups.items()]


def _time_of_day_points(breakdown: Breakdown) -> Points:
    return [(hour + 0.5, part.rmse) for hour, part in breakdown.by_time_of_day.items()]


def _errors(title: str, run: Backtest, points: Callable[[Breakdown], Points], x: Axis) -> Html:
    shown = [(name, colour, result.breakdown) for name, colour, result in best_results(run)]
    if run.comparison.baseline:
        shown.insert(0, ("same weekdays' mean", "guide", run.comparison.baseline))
    lines = [
        Line(name, style, *np.array(points(each), dtype=float).T) for name, style, each in shown
    ]
    return chart(title, run.task.unit, lines, x)


def ranking_bars(run: Backtest) -> Html:
    """Draw each RMSE as a bar, in the colour that its forecaster has in the other charts."""
    sizes = {name: result.scores.rmse for name, result in run.results.items()}
    colours = {name: colour for name, colour, _ in best_results(run)}
    largest, like, cells = max(sizes.values()) or 1.0, smallest(sizes.values()), []
    for name, size in sizes.items():
        bar = tag(f"i.{colours.get(name, 'gap')}", style=f"width:{size / largest:.1%}")
        cells += [tag("span", name), tag("span", bar), tag("span", number(size, like))]
    return tag("figure", tag("figcaption", in_unit("RMSE", run.task.unit)), tag("div.bars", *cells))


def calibration(run: Backtest) -> Html:
    lines = [Line("ideal", "guide", np.array([0.0, 1.0]), np.array([0.0, 1.0]))]
    for name, colour, result in best_results(run):
        if shares := result.scores.calibration:
            lines.append(Line(name, colour, LEVELS, np.array(list(shares.values())), dots=True))
    return chart("Values under each quantile", "", lines, SHARES, SHARES)


def analysis_page(found: Analysis) -> str:
    task, scope, run = found.task, analysis_text.scope(found), found.backtest
    caveats = backtest_text.caveats(run) if run else []
    parts = [opening(analysis_text.verdict(found), scope, _analysis_tiles(found), caveats)]
    picture = heat_map("Measured", task, task.series.values)
    parts.append(
        section("heat-map", "Day by hour", "", picture, table(analysis_text.overview(found)))
    )
    if run and run.results:
        parts += forecast_sections(run)
    if typical := analysis_text.typical_days(found):
        days = _days(found, "By type of day", DAY_TYPES), _days(found, "By season", SEASONS)
        about = "A holiday counts as a Sunday, and a bridge day as a Saturday."
        parts.append(
            section("days", "Typical days", about, side_by_side(*days), *map(table, typical))
        )
    if lags := analysis_text.autocorrelation(found):
        both = (
            _lags(found, "Plain autocorrelation", found.summary.acf),
            _lags(found, "Partial autocorrelation", found.summary.pacf),
        )
        about = "How much a value tells of later ones; the partial, how much beyond those between."
        figures = map(table, (*lags, analysis_text.rhythm(found)))
        parts.append(section("rhythm", "Rhythm", about, side_by_side(*both), *figures))
    figures = map(table, (analysis_text.dependence(found), analysis_text.predictability(found)))
    parts.append(section("figures", "More figures", "", *figures))
    return _page("analyze", task, scope, *parts)


def _analysis_tiles(found: Analysis) -> dict[str, str]:
    task, summary, scores = found.task, found.summary, analysis_text.trial_scores(found)
    tiles = {"A mean day": analysis_text.daily_sum(found), "Peak": amount(summary.peak, task.unit)}
    if scores and scores.r2 is not None:
        tiles["Variance foreseen"] = percent(max(scores.r2, 0))
    return tiles | {"Missing": percent(summary.gaps.share)}


def _days(found: Analysis, title: str, names: Sequence[str]) -> Html:
    typical, per_day = found.summary.typical_days, found.task.days.per_day
    x = (np.arange(per_day) + 0.5) * 24 / per_day
    shown = [name for name in names if name in typical] or ["all"]
    lines = [
        Line(NAMES[name], f"c{n}", x, from_plain(typical[name].mean))
        for n, name in enumerate(shown)
    ]
    return chart(title, found.task.unit, lines[::-1], DAY_HOURS)


def _lags(found: Analysis, title: str, values: list[float]) -> Html:
    series = found.task.series
    x, y = np.arange(1, len(values)) * series.step_s / HOUR_S, np.array(values[1:])
    chance = np.full(2, 1.96 / np.sqrt(np.isfinite(series.values).sum()))
    noise = Line("what noise gives", "measured.inner", np.array([0, x[-1]]), -chance, chance)
    axis = Axis.around(np.r_[y, chance, -chance], from_zero=True)
    return chart(title, "", [noise, Line("", "c0", x, y)], hours_axis(x[-1]), axis)
