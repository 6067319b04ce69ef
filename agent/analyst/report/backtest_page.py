"""The report of a backtest."""

import numpy as np

from agent.analyst.report import backtest_charts as charts
from agent.analyst.report import backtest_tables as tables
from agent.analyst.report import backtest_words as words
from agent.analyst.report.facts import Backtest
from agent.analyst.report.figures import Table, amount, percent
from agent.analyst.report.heat_map import heat_map
from agent.analyst.report.markup import Html
from agent.analyst.report.page import bullets, opening, page, section, side_by_side, table


def backtest_page(run: Backtest) -> str:
    source, scope = run.source, words.scope(run)
    parts = [opening(words.verdict(run), scope, _tiles(run), words.caveats(run))]
    if run.comparison.results:
        name, best = next(iter(run.comparison.results.items()))
        bars = [charts.ranking(run)] * (len(run.comparison.results) > 1)
        ranking = map(table, (tables.ranking(run), *tables.money(run)))
        errors = best.outcomes.latest_errors()
        measured = np.where(np.isfinite(errors), source.series.values, np.nan)
        maps = (
            heat_map("Measured", source, measured),
            heat_map(f"{name} less measured", source, errors, signed=True),
        )
        figures = map(table, (*tables.details(run), *tables.breakdowns(run)))
        about = "In the lower map, red is a forecast that was too high, and blue one too low."
        parts += [
            section("ranking", "Scores", "", *bars, *ranking),
            *forecast_sections(run),
            section("heat-map", "Day by hour", about, *maps),
            section("figures", "More figures", "", *figures),
        ]
        if notes := words.model_notes(run):
            parts.append(section("notes", "The models' notes", "", bullets("notes", notes)))
    return page("backtest", source, scope, *parts)


def forecast_sections(run: Backtest) -> list[Html]:
    """For a backtest that has results."""
    count, name = len(run.comparison.results), next(iter(run.comparison.results))
    typical, *extremes = charts.examples(run)
    few = f" The best {charts.MOST_LINES} are drawn." * (count > charts.MOST_LINES)
    return [
        section(
            "forecasts",
            "Forecasts against what happened",
            "Each was made from the rows before it alone. Shown are those on which "
            f"{name} had its median, lowest and highest RMSE.",
            typical,
            side_by_side(*extremes),
            *charts.whole_period(run),
        ),
        section(
            "horizon",
            "Error by horizon and time of day",
            f"Lower is better.{few} {words.horizon_note(run)}",
            side_by_side(charts.by_horizon(run), charts.by_time_of_day(run)),
        ),
        section(
            "calibration",
            "Calibration",
            "Honest bands follow the diagonal. A flatter line means that they are too narrow.",
            side_by_side(charts.calibration(run), table(_coverage(run))),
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
