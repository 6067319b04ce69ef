"""An analysis as tables."""

from itertools import pairwise

import numpy as np

from agent.analyst.report.analysis_words import effect, trial_scores
from agent.analyst.report.facts import WATTS, Analysis
from agent.analyst.report.figures import (
    NAMES,
    NOTHING,
    Table,
    amount,
    counted,
    duration,
    fixed,
    in_unit,
    number,
    p_is,
    percent,
)
from forecasting.core.arrays import from_plain, group_means
from forecasting.core.time import DAY_S, HOUR_S

LAGS_S = (HOUR_S, 6 * HOUR_S, 12 * HOUR_S, DAY_S, 2 * DAY_S, 7 * DAY_S)
DAY_PARTS = 6
CAUSES = {"temperature": "Temperature", "school_holidays": "School holidays"}


def overview(found: Analysis) -> Table:
    source, portrait, gaps = found.source, found.portrait, found.portrait.gaps
    unit, spread = source.unit, portrait.dispersion
    total = amount(portrait.total * source.step_weight, source.sum_unit)
    missing = "none"
    if gaps.longest_from_s is not None:
        missing = (
            f"{gaps.count:,}, with {counted(gaps.steps, 'step')} ({percent(gaps.share)}); the "
            f"longest {duration(gaps.longest_s)} from {source.local(gaps.longest_from_s):%Y-%m-%d}"
        )
    zeros = f"; {percent(portrait.zero_share)} of the steps are zero" * (portrait.zero_share > 0)
    rows = {
        "Energy" if unit in WATTS else "Sum": f"{total}, or {daily_sum(found)} a day",
        "Mean": f"{amount(portrait.mean, unit)}; standard deviation {number(portrait.deviation)}",
        "Peak": f"{amount(portrait.peak, unit)}, {source.local(portrait.peak_s):%a %Y-%m-%d %H:%M}",
        "Lowest": amount(portrait.lowest, unit) + zeros,
        "Gaps": missing,
        "Dispersion": (
            f"{percent(spread.steps)} about the mean day; daily energy "
            f"{percent(spread.daily_energy)}, daily peak {percent(spread.daily_peak)}"
        ),
    }
    return Table("Overview", [], list(rows.items()))


def daily_sum(found: Analysis) -> str:
    source = found.source
    return amount(found.portrait.mean * source.days.per_day * source.step_weight, source.sum_unit)


def typical_days(found: Analysis) -> list[Table]:
    days, portrait = found.source.days, found.portrait
    count = min(DAY_PARTS, days.per_day)
    parts = np.arange(days.per_day) * count // days.per_day
    rows = []
    for name, day in portrait.typical_days.items():
        means = group_means(from_plain(day.mean), parts, count).tolist()
        cells = (number(mean, portrait.deviation) if mean == mean else NOTHING for mean in means)
        rows.append([NAMES[name], f"{day.days:,}", *cells, percent(day.dispersion)])
    hours = (f"{24 * a // count:02}-{24 * b // count:02}" for a, b in pairwise(range(count + 1)))
    title = in_unit("Typical days", found.source.unit)
    note = "Dispersion is the mean distance from the typical day, as a share of the mean."
    return [Table(title, ["", "Days", *hours, "Dispersion"], rows, note)] if rows else []


def autocorrelation(found: Analysis) -> list[Table]:
    step_s, portrait = found.source.series.step_s, found.portrait
    lags = {1, 2} | {lag_s // step_s for lag_s in LAGS_S if lag_s % step_s == 0}
    shown = sorted(lag for lag in lags if lag < len(portrait.acf))
    rows = [
        [name, *(fixed(values[lag]) if lag < len(values) else NOTHING for lag in shown)]
        for name, values in (("Plain", portrait.acf), ("Partial", portrait.pacf))
    ]
    header = ["", *(duration(lag * step_s) for lag in shown)]
    return [Table("Autocorrelation", header, rows)] if shown else []


def rhythm(found: Analysis) -> Table:
    periodicity = found.portrait.periodicity
    before = {"a day": periodicity.day, "a week": periodicity.week, "a year": periodicity.year}
    like = [
        f"{fixed(value)} with {name} before" for name, value in before.items() if value is not None
    ]
    periods = [
        f"{duration(period.hours * HOUR_S)} ({percent(period.share)})"
        for period in periodicity.periods
    ]
    rows = [
        ("Correlation", ", ".join(like) or "cannot be told"),
        ("Periods", ", ".join(periods) or "none stands out"),
    ]
    for name, test in found.portrait.unit_root.items():
        said = "cannot be told"
        if test:
            word = "stationary" if test.stationary else "a unit root is not ruled out"
            said = f"{word} (ADF {fixed(test.statistic)}, {p_is(test.p_value)})"
        rows.append((name.replace("_", " ").capitalize(), said))
    return Table(
        "Periodicity and unit root",
        [],
        rows,
        "A period's share of the variance is in brackets." * bool(periods),
    )


def dependence(found: Analysis) -> Table:
    causes, rows = found.portrait.dependence, []
    for name, cause in causes.items():
        said = "does not vary beside the series"
        if cause:
            said = f"correlation {fixed(cause.correlation)}; "
            if cause.slope is None:
                said += "cannot be told from the calendar"
            else:
                said += effect(name, cause, found.source.unit)
                said += "" if cause.p_value is None else f" ({p_is(cause.p_value)})"
        rows.append((CAUSES.get(name, name), said))
    if "temperature" not in causes:
        rows.append((CAUSES["temperature"], "not given: add --with outdoor_c"))
    if not causes.keys() - CAUSES.keys():
        rows.append(("Price", "not given: add --with and a price column, or --prices"))
    if "school_holidays" not in causes:
        rows.append(
            (
                CAUSES["school_holidays"],
                "none known; --holidays has them for some regions, such as DE-BY",
            )
        )
    return Table("Dependence", [], rows)


def predictability(found: Analysis) -> Table:
    error, scores = found.portrait.expected_error, trial_scores(found)
    score = (
        "cannot be told"
        if error is None
        else f"{percent(error)} daily error to expect of a typical day"
    )
    rows = [("Deeg's score", score)]
    if found.backtest and scores:
        measured = f"R² {fixed(scores.r2)}, RMSE {amount(scores.rmse, found.source.unit)}"
        rows.append(
            ("Default model", f"{measured}, over {counted(found.backtest.forecasts, 'forecast')}")
        )
    note = "The score is a formula fitted to businesses. Trust the model's measured figures more."
    return Table("Predictability", [], rows, note if error is not None and scores else "")


def tables(found: Analysis) -> list[Table]:
    rhythms = [*autocorrelation(found), rhythm(found)]
    return [
        overview(found),
        *typical_days(found),
        *rhythms,
        dependence(found),
        predictability(found),
    ]
