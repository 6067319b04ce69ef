"""The report of an analysis."""

from collections.abc import Sequence

import numpy as np

from agent.analyst.report import analysis_text as text
from agent.analyst.report.backtest_page import forecast_sections
from agent.analyst.report.backtest_text import caveats
from agent.analyst.report.charts import DAY_HOURS, Axis, Line, chart, heat_map, hours_axis
from agent.analyst.report.formatting import NAMES, amount, percent
from agent.analyst.report.page import Html, opening, page, section, side_by_side, table
from agent.analyst.report.results import Analysis
from forecasting.core.arrays import from_plain
from forecasting.core.time import HOUR_S
from forecasting.evaluation.analysis.days import DAY_TYPES, SEASONS


def analysis_page(found: Analysis) -> str:
    source, scope, run = found.source, text.scope(found), found.backtest
    parts = [opening(text.verdict(found), scope, _tiles(found), caveats(run) if run else [])]
    picture = heat_map("Measured", source, source.series.values)
    parts.append(section("heat-map", "Day by hour", "", picture, table(text.overview(found))))
    if run and run.comparison.results:
        parts += forecast_sections(run)
    if typical := text.typical_days(found):
        days = _days(found, "By type of day", DAY_TYPES), _days(found, "By season", SEASONS)
        about = "A holiday counts as a Sunday, and a bridge day as a Saturday."
        parts.append(
            section("days", "Typical days", about, side_by_side(*days), *map(table, typical))
        )
    if lags := text.autocorrelation(found):
        both = (
            _lags(found, "Plain autocorrelation", found.portrait.acf),
            _lags(found, "Partial autocorrelation", found.portrait.pacf),
        )
        about = "How much a value tells of later ones; the partial, how much beyond those between."
        figures = map(table, (*lags, text.rhythm(found)))
        parts.append(section("rhythm", "Rhythm", about, side_by_side(*both), *figures))
    figures = map(table, (text.dependence(found), text.predictability(found)))
    parts.append(section("figures", "More figures", "", *figures))
    return page("analyze", source, scope, *parts)


def _tiles(found: Analysis) -> dict[str, str]:
    source, portrait, scores = found.source, found.portrait, text.trial_scores(found)
    tiles = {"A mean day": text.daily_sum(found), "Peak": amount(portrait.peak, source.unit)}
    if scores and scores.r2 is not None:
        tiles["Variance foreseen"] = percent(max(scores.r2, 0))
    return tiles | {"Missing": percent(portrait.gaps.share)}


def _days(found: Analysis, title: str, names: Sequence[str]) -> Html:
    typical, per_day = found.portrait.typical_days, found.source.days.per_day
    x = (np.arange(per_day) + 0.5) * 24 / per_day
    shown = [name for name in names if name in typical] or ["all"]
    lines = [
        Line(NAMES[name], f"c{n}", x, from_plain(typical[name].mean))
        for n, name in enumerate(shown)
    ]
    return chart(title, found.source.unit, lines[::-1], DAY_HOURS)


def _lags(found: Analysis, title: str, values: list[float]) -> Html:
    series = found.source.series
    x, y = np.arange(1, len(values)) * series.step_s / HOUR_S, np.array(values[1:])
    chance = np.full(2, 1.96 / np.sqrt(np.isfinite(series.values).sum()))
    noise = Line("what noise gives", "measured.inner", np.array([0, x[-1]]), -chance, chance)
    axis = Axis.around(np.r_[y, chance, -chance], from_zero=True)
    return chart(title, "", [noise, Line("", "c0", x, y)], hours_axis(x[-1]), axis)
